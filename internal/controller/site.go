package controller

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// agentMemory is how long a host goes on showing the bridges of an agent that has gone. Nothing
// tells us whether it was stopped for a while, or for good.
const agentMemory = time.Hour

// A host can reach us in two ways, each with an engine of its own.
type way int

const (
	byDatabase way = iota
	byAgent
)

// connection is a host's database or its agent.
type connection interface {
	// status is of this connection's bridges, if this controller drives them.
	status() (described status.Host, driven bool)
	// ownedElsewhere tells whether another controller is known to drive them.
	ownedElsewhere() bool
	pairs(ctx context.Context) []status.Pair
	intentChanged()
	caller() caller
	// alive is unset once it is ending, and hangUp makes it so.
	alive() bool
	hangUp()
}

// caller is who a connection comes from. Instance tells a machine from its namesakes.
type caller struct {
	peer
	instance string
}

// site is one host by its name, with its connections. The fleet sees one status for both.
type site struct {
	controller *Controller
	name       string
	leaveFleet context.CancelFunc

	// publishing keeps the statuses in order. It is taken before mu, and mu before no other lock.
	publishing sync.Mutex
	published  *status.Host
	mu         sync.Mutex
	slots      [2]slot
}

type slot struct {
	connection connection
	// claim is raised when this controller is to take the host, and gone closed when the connection has left.
	claim wake.Signal
	gone  chan struct{}
	// last is the connection's latest status while we drove it, and leftAt when it ended.
	last   *status.Host
	leftAt time.Time
}

func (s *site) snapshot() [2]slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.slots
}

// followPlacement passes each of the fleet's signals to both connections.
func (s *site) followPlacement(ctx context.Context, assigned <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-assigned:
			for _, slot := range s.snapshot() {
				slot.claim.Raise()
			}
		}
	}
}

// status is not driven while another controller has either connection. The fleet then finds the
// host without an owner, and has one controller take both.
func (s *site) status() (merged status.Host, driven bool) {
	var parts []status.Host
	for way, slot := range s.snapshot() {
		if slot.connection != nil {
			if slot.connection.ownedElsewhere() {
				s.remember(way, slot.connection, nil)
				return status.Host{}, false
			}
			if described, ours := slot.connection.status(); ours {
				parts, driven = append(parts, described), true
				s.remember(way, slot.connection, &described)
				continue
			}
		}
		if slot.last != nil && len(slot.last.Bridges) > 0 && (way == int(byDatabase) || slot.connection != nil || time.Since(slot.leftAt) < agentMemory) {
			parts = append(parts, outOfTouch(*slot.last, way == int(byAgent)))
		}
	}
	if !driven {
		return status.Host{}, false
	}
	merged = merge(parts)
	merged.Problems = append(merged.Problems, s.controller.turnedAway.duplicatesOf(s.name)...)
	return merged, true
}

func (s *site) remember(way int, from connection, described *status.Host) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.slots[way].connection == from {
		s.slots[way].last = described
	}
}

// describe makes a host's status of an engine's.
func describe(name string, p peer, version string, s *engine.Status) status.Host {
	return status.Host{
		Name: name, Address: p.address.String(), OVSVersion: version, Connected: true,
		Mode: s.Plan.Limits.Mode, AppliedRevision: s.Revision, Traffic: s.Traffic, Bridges: s.Bridges, Problems: s.Problems,
	}
}

// outOfTouch keeps the bridges of a connection that has gone in sight, and its revision unconfirmed.
func outOfTouch(last status.Host, agent bool) status.Host {
	last = withoutCounters(last)
	for i := range last.Bridges {
		last.Bridges[i].State = status.BridgeConnecting
	}
	if last.Problems = []status.HostProblem{problem.DatabaseOffline()}; agent {
		last.Problems = []status.HostProblem{problem.AgentOffline()}
	}
	return last
}

func merge(parts []status.Host) status.Host {
	merged := parts[0]
	merged.Bridges, merged.Problems = append([]status.Bridge{}, merged.Bridges...), append([]status.HostProblem{}, merged.Problems...)
	for _, part := range parts[1:] {
		merged.OVSVersion, merged.AppliedRevision = cmp.Or(merged.OVSVersion, part.OVSVersion), min(merged.AppliedRevision, part.AppliedRevision)
		merged.Bridges = append(merged.Bridges, part.Bridges...)
		slices.SortStableFunc(merged.Bridges, func(a, b status.Bridge) int { return cmp.Compare(a.Name, b.Name) })
		for _, p := range part.Problems {
			if p.Bridge != "" || !slices.Contains(merged.Problems, p) {
				merged.Problems = append(merged.Problems, p)
			}
		}
		// One engine may well have nothing to do.
		merged.Problems = slices.DeleteFunc(merged.Problems, func(p status.HostProblem) bool { return p.Code == "no_bridge" && len(merged.Bridges) > 0 })
		merged.Traffic.SmallPackets += part.Traffic.SmallPackets
		merged.Traffic.SmallBytes += part.Traffic.SmallBytes
		merged.Traffic.LargePackets += part.Traffic.LargePackets
		merged.Traffic.LargeBytes += part.Traffic.LargeBytes
	}
	return merged
}

// publish calls OnHost if more than counters have changed, or OnLeave. The extra problems come first.
func (s *site) publish(extra ...status.HostProblem) {
	s.publishing.Lock()
	defer s.publishing.Unlock()
	described, driven := s.status()
	if !driven {
		if s.published != nil {
			s.published = nil
			s.controller.options.OnLeave(s.name)
		}
		return
	}
	described.Problems = slices.Insert(described.Problems, 0, extra...)
	if stable := withoutCounters(described); s.published == nil || !reflect.DeepEqual(stable, *s.published) {
		s.published = &stable
		s.controller.options.OnHost(described)
	}
}

func (s *site) pairs(ctx context.Context) (pairs []status.Pair) {
	for _, slot := range s.snapshot() {
		if slot.connection != nil {
			pairs = append(pairs, slot.connection.pairs(ctx)...)
		}
	}
	return pairs
}

func withoutCounters(host status.Host) status.Host {
	host.Traffic, host.Bridges = status.Traffic{}, slices.Clone(host.Bridges)
	for i := range host.Bridges {
		b := &host.Bridges[i]
		b.Pairs, b.LargePairs, b.Guests = 0, 0, slices.Clone(b.Guests)
		for j := range b.Guests {
			b.Guests[j].Pairs, b.Guests[j].UnparsedPackets, b.Guests[j].UntrackedPackets = 0, 0, 0
		}
	}
	return host
}
