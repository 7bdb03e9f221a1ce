// Package switches is the registry of physical switches. Its Manager keeps each registered switch
// in step with the policy, repairs drift, and restores a switch when it is deleted. It knows no
// vendor: that is for the packages under ./driver.
package switches

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/policy"
)

// The defaults of Options.
const (
	DefaultCheckInterval = 10 * time.Second
	DefaultTimeout       = time.Minute
)

// Options configure a Manager.
type Options struct {
	Secrets Secrets
	// CheckInterval is how often each switch is read for drift and counters.
	CheckInterval time.Duration
	// Timeout bounds one visit to a switch. SONiC can take tens of seconds over a change.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Fleet is what the Manager needs of the controller that it runs in.
type Fleet interface {
	// Own runs work whenever this controller owns the key, until ctx ends.
	Own(ctx context.Context, key string, work func(context.Context))
	// Rollout says which hosts have confirmed a revision.
	Rollout(revision int64) status.Rollout
}

// Manager keeps the registered switches in step with the policy. Every controller runs one, and any
// of them can answer for a switch, but only the one that owns it writes to it.
type Manager struct {
	options Options
	store   *store.Store
	records *store.Table[record]
	reports *store.Table[report]
	// released is the tag policy that BeforeApply last let through to the hosts.
	released atomic.Pointer[tagPolicy]
}

// NewManager returns a Manager of the switches in a store. It touches none until Run.
func NewManager(s *store.Store, options Options) *Manager {
	options.CheckInterval = cmp.Or(options.CheckInterval, DefaultCheckInterval)
	options.Timeout = cmp.Or(options.Timeout, DefaultTimeout)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	return &Manager{
		options: options,
		store:   s,
		records: store.NewBackedUpTable(s, "switches", func(name string, r record) error { return r.check(name) }),
		reports: store.NewTable[report](s, "switch-status"),
	}
}

// Run reconciles each live switch in a goroutine of its own, so that none can delay another, until ctx ends.
func (m *Manager) Run(ctx context.Context, fleet Fleet) {
	var workers sync.WaitGroup
	defer workers.Wait()
	running := map[string]context.CancelFunc{}
	for ctx.Err() == nil {
		changed := m.records.Changed()
		live := map[string]bool{}
		for _, row := range m.records.All() {
			if live[row.Name] = !row.Value.manual(); !live[row.Name] || running[row.Name] != nil {
				continue
			}
			workerCtx, stop := context.WithCancel(ctx)
			running[row.Name] = stop
			workers.Go(func() {
				fleet.Own(workerCtx, "switch/"+row.Name, func(ctx context.Context) {
					(&worker{Manager: m, fleet: fleet, name: row.Name, log: m.options.Logger.With("switch", row.Name)}).run(ctx)
				})
			})
		}
		for name, stop := range running {
			if !live[name] {
				stop()
				delete(running, name)
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// BeforeApply holds a new small DSCP back from the hosts until every switch has taken it or failed
// to, or ctx ends. For any other change it returns at once.
func (m *Manager) BeforeApply(ctx context.Context, next *policy.Intent) {
	d := tagPolicyOf(next)
	if previous := m.released.Swap(&d); previous == nil || previous.Small == d.Small || !d.Enforced {
		return
	}
	m.await(ctx, func() bool {
		return !slices.ContainsFunc(m.describeAll(), func(s status.Switch) bool {
			return s.State == status.SwitchPending && !s.Deleting && !slices.Contains(s.SmallDSCPs, d.Small)
		})
	})
}

// Late names the switches that are not known to serve the policy's small DSCP first.
func (m *Manager) Late() []string {
	d := m.tagPolicy()
	var late []string
	for _, s := range m.describeAll() {
		if d.Enforced && !s.Deleting && !slices.Contains(s.SmallDSCPs, d.Small) {
			late = append(late, s.Name)
		}
	}
	return late
}

// await returns when done does, or ctx ends.
func (m *Manager) await(ctx context.Context, done func() bool) {
	for {
		records, reports := m.records.Changed(), m.reports.Changed()
		if done() {
			return
		}
		select {
		case <-records:
		case <-reports:
		case <-ctx.Done():
			return
		}
	}
}

func (m *Manager) tagPolicy() tagPolicy {
	if intent := m.store.Current(); intent != nil {
		return tagPolicyOf(intent)
	}
	return tagPolicy{}
}

func (m *Manager) describe(row store.Row[record], d tagPolicy) status.Switch {
	last, _ := m.reports.Get(row.Name)
	return describe(row.Name, row.Value, last.Value, d)
}

func (m *Manager) describeAll() []status.Switch {
	rows, d := m.records.All(), m.tagPolicy()
	switches := make([]status.Switch, len(rows))
	for i, row := range rows {
		switches[i] = m.describe(row, d)
	}
	return switches
}

// withDevice connects to a switch for the length of one call. Its error holds no secret.
func (m *Manager) withDevice(ctx context.Context, config spec.SwitchConfig, use func(context.Context, driver.Device) error) error {
	l, err := m.options.Secrets.resolve(config)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, m.options.Timeout)
	defer cancel()
	dev, err := drivers()[config.Driver].connect(ctx, config, l)
	if err != nil {
		return l.Redact(err)
	}
	defer dev.Close()
	return l.Redact(use(ctx, dev))
}
