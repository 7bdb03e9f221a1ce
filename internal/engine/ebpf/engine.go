// Package ebpf is the engine that classifies on each guest's own port, with the program of package
// datapath. It runs in the host's agent: it makes the ports follow a plan, has the VMs at new
// destinations looked up, puts back a program that has been removed, and says how far it has got.
package ebpf

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

// Engine drives this host. Any goroutine may call Pairs, and one the rest.
type Engine struct {
	open                func() (Datapath, error)
	directory           Directory
	log                 *slog.Logger
	newPairs, adoptions wake.Signal
	closed              chan struct{}

	mu sync.Mutex
	// datapath is nil until it has been opened and searched for strays, and failure says why.
	datapath Datapath
	failure  error
	plan     *plan.Host
	maxPairs int
	spare    func(ifindex int) bool
	ports    map[int]*port
	// strays carry a program that the plan does not ask for.
	strays map[int]*stray
	// departed is what guests sent before they left, so that the totals do not fall.
	departed status.Traffic
	ticks    int

	destinations map[channel.Address]*destination
	// unread are the ports with a new pair, in the order of their turns.
	unread []*port
	reads  *rate.Limiter
	timer  *time.Timer
}

type stray struct {
	// bridge and name are empty for a program that an earlier process left.
	bridge, name string
	err          error
}

// New returns an engine, which does not touch the kernel until Apply.
func New(open func() (Datapath, error), directory Directory, log *slog.Logger) *Engine {
	return &Engine{
		open: open, directory: directory, log: log, newPairs: wake.NewSignal(), adoptions: wake.NewSignal(), closed: make(chan struct{}),
		ports: map[int]*port{}, strays: map[int]*stray{}, destinations: map[channel.Address]*destination{},
		reads: rate.NewLimiter(readsPerSecond, readBurst),
	}
}

// Close leaves every program attached.
func (e *Engine) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if close(e.closed); e.timer != nil {
		e.timer.Stop()
	}
	if clear(e.ports); e.datapath != nil {
		e.datapath.Close()
	}
}

// Apply makes the ports follow a plan, in which a guest's Number is the index of its device. Other
// devices lose their program, unless the mode is not off and spare asks to leave it for now.
func (e *Engine) Apply(host *plan.Host, maxPairs int, spare func(ifindex int) bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.plan, e.maxPairs, e.spare = host, min(maxPairs, datapath.MostPairs), spare
	if e.datapath == nil && e.failure == nil {
		e.start()
	}
	e.reconcile()
}

func (e *Engine) start() {
	d, err := e.open()
	var carriers []int
	if err == nil {
		if carriers, err = d.Attached(); err != nil {
			d.Close()
		}
	}
	if e.failure = err; err != nil {
		return
	}
	e.datapath = d
	for _, index := range carriers {
		e.strays[index] = &stray{}
	}
	go func() {
		for {
			select {
			case <-d.NewPairs():
				e.newPairs.Raise()
			case <-e.closed:
				return
			}
		}
	}()
}

func (e *Engine) reconcile() {
	if e.datapath == nil {
		return
	}
	gone := maps.Clone(e.ports)
	for _, b := range e.plan.Bridges {
		for _, guest := range b.Guests {
			index := int(guest.Number)
			p := e.ports[index]
			if delete(gone, index); p == nil {
				p = &port{index: index, inherited: e.strays[index] != nil}
				e.ports[index] = p
				delete(e.strays, index)
			}
			if p.guest.Tenant != guest.Tenant {
				e.changeTenant(p, guest.Tenant)
			}
			if p.bridge, p.guest = b.Name, guest; p.awaitsAdoption() {
				e.adoptions.Raise()
			} else {
				e.configure(p)
			}
		}
	}
	for index, p := range gone {
		p.count(time.Time{})
		add(&e.departed, p.counters)
		e.setAddresses(p, nil)
		delete(e.ports, index)
		e.strays[index] = &stray{bridge: p.bridge, name: p.guest.Name}
	}
	e.removeStrays()
}

// Adoptions is raised when Adopt has work.
func (e *Engine) Adoptions() <-chan struct{} { return e.adoptions }

// Adopt takes over one of the programs that an earlier process left. Each takes milliseconds, and
// tags meanwhile, so a guest that has no program yet should not wait for them all.
func (e *Engine) Adopt() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, p := range e.ports {
		if p.awaitsAdoption() {
			e.configure(p)
			e.adoptions.Raise()
			return
		}
	}
}

func (e *Engine) configure(p *port) {
	host := e.plan.Limits
	config := datapath.Config{
		Enforce: host.Mode == policy.Enforce, SmallDSCP: host.SmallDSCP, LargeDSCP: host.LargeDSCP, Limits: p.guest.Limits, MaxPairs: e.maxPairs,
	}
	if p.program != nil && p.err == nil {
		if config != p.config {
			p.config, p.err = config, p.program.Configure(config)
		}
		return
	}
	// The program lives and dies with its device, so nothing more has to tell one guest from another.
	const identity = "guest"
	program, err := e.datapath.Attach(p.index, identity, config)
	if p.err = err; err == nil {
		p.program, p.config = program, config
		p.count(time.Time{})
	}
}

func (e *Engine) removeStrays() {
	for index, s := range e.strays {
		if e.plan.Limits.Mode != policy.Off && s.name == "" && e.spare(index) {
			continue
		}
		if s.err = e.datapath.Detach(index); s.err == nil {
			delete(e.strays, index)
		}
	}
}

// Mend puts the program back on those of these devices that have lost it.
func (e *Engine) Mend(now time.Time, ifindexes []int) {
	if e.anyDetached(ifindexes) {
		time.Sleep(qdiscGrace)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, index := range ifindexes {
		if p := e.ports[index]; p != nil && p.program != nil && p.err == nil {
			e.mend(now, p)
		}
	}
}

// qdiscGrace lets whoever deleted an ingress qdisc make the next. Open vSwitch and libvirt do
// that for each policer, and set none if they find that we have made the qdisc first.
const qdiscGrace = 50 * time.Millisecond

func (e *Engine) anyDetached(ifindexes []int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.ContainsFunc(ifindexes, func(index int) bool {
		p := e.ports[index]
		if p == nil || p.program == nil || p.err != nil {
			return false
		}
		attached, err := p.program.Check()
		return !attached && err == nil
	})
}

var errDetached = errors.New("the program has been removed")

func (e *Engine) mend(now time.Time, p *port) {
	attached, err := p.program.Check()
	if attached {
		return
	}
	p.err = cmp.Or(err, errDetached)
	if e.configure(p); p.err == nil && err == nil {
		if p.noteRepair(now); !p.fights(now) {
			e.log.Warn("put back a program that something had removed", "port", p.guest.Name)
		}
	}
}

// checksPerTick bounds the search for programs that have gone unannounced, as from a tcx hook.
const checksPerTick = 32

// Tick tries again what has failed, mends the ports in turn, and reads the counters.
func (e *Engine) Tick(now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.plan == nil {
		return
	}
	if e.datapath == nil {
		if !isOldKernel(e.failure) {
			e.start()
			e.reconcile()
		}
		return
	}
	var stale []*port
	e.ticks++
	turns := 1 + (len(e.ports)-1)/checksPerTick
	for i, index := range slices.Sorted(maps.Keys(e.ports)) {
		p := e.ports[index]
		if p.err != nil {
			e.configure(p)
		} else if p.program != nil && i%turns == e.ticks%turns {
			e.mend(now, p)
		}
		if p.count(now); p.groupErr != nil {
			e.regroup(p)
		}
		if p.program != nil && (len(p.addresses) > 0 || p.counters != p.countersAtRead) {
			stale = append(stale, p)
		}
	}
	e.removeStrays()
	slices.SortFunc(stale, func(a, b *port) int { return a.readAt.Compare(b.readAt) })
	for budget := readsPerTick; budget > 0 && len(stale) > 0; stale = stale[1:] {
		budget -= readCost(e.read(now, stale[0]))
	}
}
