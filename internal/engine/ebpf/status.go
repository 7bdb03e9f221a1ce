package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// Status is nil before the first Apply, and until every program that was there has been adopted. Its
// Revision is 0 unless the plan is in force on every port. It knows nothing of the uplinks' queues.
func (e *Engine) Status(now time.Time) *engine.Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.plan == nil {
		return nil
	}
	for _, p := range e.ports {
		if p.awaitsAdoption() {
			return nil
		}
	}
	s := &engine.Status{Plan: e.plan, Revision: e.plan.Revision, Problems: slices.Clone(e.plan.Problems), Traffic: e.departed}
	leaving := false
	for _, index := range slices.Sorted(maps.Keys(e.strays)) {
		if stray := e.strays[index]; stray.err != nil {
			name := cmp.Or(stray.name, fmt.Sprint("interface ", index))
			leaving, s.Problems = true, append(s.Problems, problem.Program(stray.bridge, "our program is still on "+name, stray.err))
		}
	}
	for _, planned := range e.plan.Bridges {
		b := status.Bridge{
			Name: planned.Name, Datapath: planned.Datapath, Engine: status.EngineEBPF,
			Guests: make([]status.Guest, 0, len(planned.Guests)), Uplinks: []status.Uplink{}, Ports: append([]status.Port{}, planned.Ports...),
		}
		for _, uplink := range planned.Uplinks {
			b.Uplinks = append(b.Uplinks, status.Uplink{Name: uplink.Name, RateBps: uplink.Rate})
		}
		s.Problems = append(s.Problems, planned.Problems...)
		failing := e.describeGuests(now, planned, &b, s)
		b.State = e.state(planned, failing, leaving)
		switch {
		case b.State == status.BridgeOff:
		case isOldKernel(e.failure):
			s.Problems = append(s.Problems, problem.OldKernel(b.Name, e.failure))
		case e.failure != nil:
			s.Problems = append(s.Problems, problem.Program(b.Name, "the program cannot be loaded", e.failure))
		}
		// A bridge that does not exist has no port to wait for.
		inForce := slices.Contains([]status.BridgeState{status.BridgeTagging, status.BridgeObserving, status.BridgeOff}, b.State) ||
			b.State == status.BridgeConnecting && planned.Obstacle == enrolment.Missing && len(e.strays) == 0
		if s.Bridges = append(s.Bridges, b); !inForce || leaving {
			s.Revision = 0
		}
	}
	return s
}

func (e *Engine) state(b plan.Bridge, failing, leaving bool) status.BridgeState {
	switch mode := e.plan.Limits.Mode; {
	case mode == policy.Off && (leaving || e.failure != nil && !isOldKernel(e.failure)):
		return status.BridgeLeaving
	case mode == policy.Off:
		return status.BridgeOff
	case isOldKernel(e.failure), b.Obstacle == enrolment.HasOpenFlow, b.Obstacle == enrolment.NoHook:
		return status.BridgeRefused
	case failing, b.Unreached, e.failure != nil:
		return status.BridgeFailing
	case b.Obstacle != "":
		return status.BridgeConnecting
	case mode == policy.Observe:
		return status.BridgeObserving
	}
	return status.BridgeTagging
}

func (e *Engine) describeGuests(now time.Time, planned plan.Bridge, b *status.Bridge, s *engine.Status) (failing bool) {
	for _, guest := range planned.Guests {
		g := status.Guest{Port: guest.Name, VM: guest.VM, Tenant: guest.Tenant}
		if p := e.ports[int(guest.Number)]; p != nil {
			g.Pairs, g.UnparsedPackets, g.Overflowed = len(p.addresses), p.counters.Unparsed, now.Sub(p.overflowedAt) < overflowMemory
			b.Pairs, b.LargePairs = b.Pairs+g.Pairs, b.LargePairs+p.largePairs
			add(&s.Traffic, p.counters)
			// A device that has just gone is about to leave the plan.
			if err := cmp.Or(p.err, p.groupErr); err != nil && !errors.Is(err, datapath.ErrGone) {
				failing, s.Problems = true, append(s.Problems, problem.Program(b.Name, guest.Name+" does not follow the policy", err))
			}
			if now.Sub(p.unparsedAt) < unparsedMemory {
				s.Problems = append(s.Problems, problem.ProgramUnparsed(b.Name, guest.Name))
			}
			if p.fights(now) {
				s.Problems = append(s.Problems, problem.ProgramFight(b.Name, guest.Name))
			}
		}
		b.Guests = append(b.Guests, g)
	}
	slices.SortFunc(b.Guests, func(x, y status.Guest) int { return cmp.Compare(x.Port, y.Port) })
	return failing
}

// Pairs reads every port afresh, and lets the engine work between one and the next.
func (e *Engine) Pairs() (pairs []status.Pair) {
	e.mu.Lock()
	indexes := slices.Sorted(maps.Keys(e.ports))
	e.mu.Unlock()
	for _, index := range indexes {
		pairs = e.appendPairs(pairs, index)
	}
	return pairs
}

func (e *Engine) appendPairs(pairs []status.Pair, index int) []status.Pair {
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.ports[index]
	if p == nil || p.program == nil {
		return pairs
	}
	read, _ := p.program.Pairs()
	for _, pair := range read {
		described := status.Pair{
			Host: e.plan.Name, Bridge: p.bridge, Port: p.guest.Name, Source: p.guest.VM, Tenant: p.guest.Tenant,
			Destination: pair.Address.String(), Addresses: []netip.Addr{pair.Address}, Class: policy.Small,
			Packets: pair.Packets, Bytes: pair.Bytes, OverPackets: pair.OverPackets, OverBytes: pair.OverBytes,
			RateBps: p.guest.Limits.Rate, BurstBytes: p.guest.Limits.Burst, Override: p.guest.Limits.Override,
		}
		if d := e.destinations[p.address(pair.Address)]; d != nil && d.VM != "" {
			described.Destination, described.Addresses = d.VM, d.Addresses
		}
		if pair.Large {
			described.Class = policy.Large
		}
		pairs = append(pairs, described)
	}
	return pairs
}
