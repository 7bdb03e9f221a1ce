package openflow

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/smallfirst/smallfirst/internal/engine"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// Database is a host's Open vSwitch database.
type Database interface {
	Snapshot() ovsdb.Database
	Transact(ctx context.Context, operations ...ovsdb.Operation) error
}

// Host is what an engine has to know of its host.
type Host struct {
	Name    string
	Address netip.Addr
	// Target is what its bridges should dial, as ovs-vsctl spells it.
	Target   string
	Database Database
	Signals  engine.Signals
	Logger   *slog.Logger
}

// hostEngine implements engine.Engine.
type hostEngine struct {
	Host
	service *Service
	// timeoutsLost is set by a reconciler that has found ovs-vswitchd restarted.
	timeoutsLost atomic.Bool

	// Only Apply and Stop use these.
	numbers guestNumbers
	backoff *backoff.ExponentialBackOff
	retry   *time.Timer

	mu      sync.Mutex
	desired *hostState
	bridges map[ovsdb.UUID]*bridge
	// rowsRevision is the newest revision whose rows are in the database.
	rowsRevision int64
	rowsError    error
}

// NewEngine returns the engine for one host. It does nothing until Apply.
func (s *Service) NewEngine(host Host) engine.Engine {
	return &hostEngine{Host: host, service: s, backoff: newBackoff(50*time.Millisecond, 10*time.Second), bridges: map[ovsdb.UUID]*bridge{}}
}

func newBackoff(first, longest time.Duration) *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: first, MaxInterval: longest, Multiplier: 2, RandomizationFactor: 0.2}
}

func (e *hostEngine) Apply(ctx context.Context, host *plan.Host, resolve plan.Resolver) {
	db := e.Database.Snapshot()
	desired := desiredState(db, host, resolve, e.service.layout, &e.numbers)
	e.syncBridges(ctx, desired)
	e.writeRows(ctx, db, desired)
}

// syncBridges gives each bridge a reconciler and its desired state, and stops the others.
func (e *hostEngine) syncBridges(ctx context.Context, desired *hostState) {
	e.mu.Lock()
	e.desired = desired
	var obsolete []*bridge
	for id, b := range e.bridges {
		if desired.bridges[id] == nil {
			obsolete = append(obsolete, b)
			delete(e.bridges, id)
		}
	}
	for id, state := range desired.bridges {
		if e.bridges[id] == nil {
			e.bridges[id] = startBridge(ctx, e, state)
		} else {
			e.bridges[id].setDesired(state)
		}
	}
	e.mu.Unlock()
	for _, b := range obsolete {
		b.stop()
	}
}

// writeRows makes one transaction. Its effect comes back as a change, and with that
// the next step, until none is left.
func (e *hostEngine) writeRows(ctx context.Context, db ovsdb.Database, desired *hostState) {
	progress := map[ovsdb.UUID]progress{}
	for id, b := range e.bridges {
		progress[id] = b.progress()
	}
	timeoutsLost := e.timeoutsLost.Swap(false)
	t := planRows(db, desired, progress, e.Target, timeoutsLost)
	var err error
	if len(t.operations) > 0 {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		err = e.Database.Transact(ctx, t.operations...)
	}
	e.stopRetry()
	if err == nil {
		e.backoff.Reset()
	} else {
		e.timeoutsLost.CompareAndSwap(false, timeoutsLost)
		e.retry = time.AfterFunc(e.backoff.NextBackOff(), e.Signals.Reapply.Raise)
	}
	if errors.Is(err, ovsdb.ErrConflict) {
		return
	}
	if err != nil && e.rowsError == nil && ctx.Err() == nil {
		e.Logger.Error("cannot write to the host's database", "error", err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.rowsError = err; err == nil && !t.unfinished {
		e.rowsRevision = desired.plan.Revision
	}
}

func (e *hostEngine) stopRetry() {
	if e.retry != nil {
		e.retry.Stop()
	}
}

func (e *hostEngine) reconcilers() []*bridge {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Collect(maps.Values(e.bridges))
}

func (e *hostEngine) Stop() {
	e.stopRetry()
	for _, b := range e.reconcilers() {
		b.stop()
	}
}

func (e *hostEngine) Pairs(ctx context.Context) (pairs []status.Pair) {
	for _, b := range e.reconcilers() {
		pairs = append(pairs, b.pairs(ctx)...)
	}
	return pairs
}

func (e *hostEngine) Status() *engine.Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.desired == nil {
		return nil
	}
	s := &engine.Status{Plan: e.desired.plan, Revision: e.rowsRevision, Problems: slices.Concat(e.desired.plan.Problems, e.desired.problems)}
	if e.rowsError != nil {
		s.Problems = append(s.Problems, problem.Database(e.rowsError))
	}
	for id, desired := range e.desired.bridges {
		bridge, report, traffic := e.bridges[id].status()
		if !desired.enrolled && report.state != status.BridgeLeaving {
			continue
		}
		s.Bridges = append(s.Bridges, bridge)
		s.Problems = slices.Concat(s.Problems, desired.problems, report.problems)
		if desired.holdsOurs || desired.active || desired.refused {
			s.Revision = min(s.Revision, report.revision)
		}
		s.Traffic.SmallPackets += traffic.SmallPackets
		s.Traffic.SmallBytes += traffic.SmallBytes
		s.Traffic.LargePackets += traffic.LargePackets
		s.Traffic.LargeBytes += traffic.LargeBytes
	}
	slices.SortFunc(s.Bridges, func(a, b status.Bridge) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortStableFunc(s.Problems, func(a, b status.HostProblem) int { return cmp.Compare(a.Bridge, b.Bridge) })
	return s
}
