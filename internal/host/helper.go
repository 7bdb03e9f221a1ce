// Package host is smallfirst-host: it puts small work first in a hypervisor's
// CPU scheduler and transmit queues. Its sub-packages each know one kind of
// setting; this one gathers them, and keeps them in place.
package host

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/boost"
	"github.com/smallfirst/smallfirst/internal/host/offload"
	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/host/zones"
	"github.com/smallfirst/smallfirst/policy"
)

// Scheduler is what is done for the threads of VMs.
type Scheduler string

// The modes.
const (
	Slice        Scheduler = "slice"
	Boost        Scheduler = "boost"
	SchedulerOff Scheduler = "off"
)

// Options say what the host should be like.
type Options struct {
	StateDir  string
	OVSRunDir string

	Uplinks      []string // empty for those that OVSDB names
	LinkRate     policy.Rate
	SmallDSCP    uint8 // unless a controller has published one
	Segmentation txqueue.Segmentation

	Scheduler Scheduler
	Threads   sched.Finder
	Slice     time.Duration
	Budget    boost.Budget

	// Agent may be nil.
	Agent Agent

	// Flags are the same options as they were typed, for the journal.
	Flags map[string][]string
}

// Helper works on the host that it runs on. It is not safe for concurrent use.
type Helper struct {
	options Options
	log     *slog.Logger
	vswitch database
	view    vswitch.View // as of the last plan
	viewErr error
	queues  *Queues                      // the agent's, as of the last plan
	roots   map[string][]setting.Setting // of those queues, by uplink
	// expectOVSDB makes a missing database a failure, and not a host without Open vSwitch.
	expectOVSDB bool
	planQueues  func(uplink txqueue.Uplink, smallDSCP uint8) []setting.Setting
	planGuard   func(uplink string, tags offload.Tags) setting.Setting
	zones       zones.Limiter
	supervisor  *boost.Supervisor
}

// database is a vswitch.Follower.
type database interface {
	View(ctx context.Context) (vswitch.View, error)
	Changed() <-chan struct{}
	Close()
}

// New returns a helper, which has not looked at the host yet.
func New(options Options, log *slog.Logger) *Helper {
	return &Helper{
		options: options, log: log,
		vswitch:    &vswitch.Follower{RunDir: options.OVSRunDir},
		planQueues: (&txqueue.Planner{Segmentation: options.Segmentation}).Plan,
		planGuard:  offload.Plan,
		supervisor: boost.NewSupervisor(options.Budget, log),
	}
}

// Close ends the helper's connection to OVSDB.
func (h *Helper) Close() { h.vswitch.Close() }

func (h *Helper) kinds() []setting.Kind {
	return slices.Concat(txqueue.Kinds(), offload.Kinds(), sched.Kinds(), boost.Kinds(), h.zones.Kinds())
}

// RecordedFlags returns the Flags of the last Apply or Run in a state directory.
func RecordedFlags(stateDir string) (map[string][]string, error) {
	journal, err := setting.Read(stateDir, new(Helper).kinds())
	if err != nil {
		return nil, err
	}
	return journal.Flags, nil
}

// Check compares the host with the options, and changes nothing.
func (h *Helper) Check(ctx context.Context) ([]setting.Result, error) {
	journal, err := setting.Read(h.options.StateDir, h.kinds())
	if err != nil {
		return nil, err
	}
	if journal.InUse() {
		_, err := os.Stat(h.ovsdbMarker())
		h.expectOVSDB = err == nil
	}
	var results []setting.Result
	if h.options.Agent != nil {
		results = h.options.Agent.Check(ctx)
	}
	return append(journal.Check(h.plan(ctx, journal)), results...), nil
}

// ovsdbMarker is a file that a daemon keeps once it has seen OVSDB. It lets another
// process tell that the daemon has lost the database.
func (h *Helper) ovsdbMarker() string { return filepath.Join(h.options.StateDir, "follows-ovsdb") }

// Apply makes the host match the options, as far as that takes no daemon. If
// any setting cannot be worked out, it changes nothing.
func (h *Helper) Apply(ctx context.Context) ([]setting.Result, error) {
	journal, err := setting.Open(h.options.StateDir, h.kinds())
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	settings := h.plan(ctx, journal)
	for i, s := range settings {
		if s.Err != nil {
			return nil, fmt.Errorf("%s: %w; nothing was changed", s.Target, s.Err)
		}
		if s.Live {
			settings[i] = setting.Setting{Target: s.Target, Name: s.Name, Reason: "only `smallfirst-host run` can boost"}
		}
	}
	journal.Flags = h.options.Flags
	return journal.Apply(settings)
}

// Restore undoes all that is on record.
func (h *Helper) Restore() ([]setting.Result, error) {
	journal, err := setting.Open(h.options.StateDir, h.kinds())
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	results, err := journal.Restore()
	if h.options.Agent != nil {
		results = append(results, h.options.Agent.Remove()...)
	}
	return results, err
}

// RestoreScheduler is Restore for the settings of threads alone, which no packet depends on.
func (h *Helper) RestoreScheduler() ([]setting.Result, error) {
	journal, err := setting.Open(h.options.StateDir, h.kinds())
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	return journal.RestoreKinds(slices.Concat(sched.Kinds(), boost.Kinds()))
}
