package openflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

// progress is what a bridge's flows mean for its rows.
type progress struct {
	// cleared is set once they have shown that we can share it, and refused once ours
	// have gone because we cannot.
	cleared, refused bool
	// withdrawn is set once the switch holds nothing of ours, and should not.
	withdrawn bool
}

// report is a bridge's status without its counters.
type report struct {
	progress
	state    status.BridgeState
	revision int64
	queued   int
	problems []status.HostProblem
}

func (b *bridge) progress() progress {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.currentProgress()
}

func (b *bridge) currentProgress() (p progress) {
	s := b.session
	if s != nil && s.followed != nil && s.followed.active && b.desired.active {
		// What is desired may be a moment ahead of what was judged.
		judged := len(s.followed.guests) > 0 || len(b.desired.guests) == 0
		p.cleared, p.refused = judged && len(s.refusals) == 0, len(s.refusals) > 0 && s.state.FlowCount() == 0
	}
	p.withdrawn = !b.desired.active && b.empty && (s == nil || s.followed != nil && !s.followed.active)
	return p
}

// announce tells the host of any change.
func (b *bridge) announce() {
	now, before := b.report(), b.announced
	b.announced = now
	if now.state != before.state {
		b.log.Info("bridge changed state", "state", now.state)
	}
	if now.progress != before.progress {
		b.engine.Signals.Reapply.Raise()
	} else if now.state != before.state || now.revision != before.revision || now.queued != before.queued || !slices.Equal(now.problems, before.problems) {
		b.engine.Signals.Changed.Raise()
	}
}

func (b *bridge) report() report {
	r := report{progress: b.currentProgress()}
	if b.confirmed != nil {
		r.revision = b.confirmed.revision
	}
	if b.desired.active {
		b.reportActive(&r)
		return r
	}
	switch {
	case b.desired.refused:
		r.state, r.revision = status.BridgeRefused, 0
	case b.desired.holdsOurs:
		r.state = status.BridgeLeaving
	default:
		r.state = status.BridgeOff
	}
	if b.desired.holdsOurs && !r.withdrawn && b.overdue && b.desired.reachable {
		r.problems = append(r.problems, problem.NotLeft(b.desired.Name, b.engine.Target))
	}
	return r
}

func (b *bridge) reportActive(r *report) {
	desired, s := b.desired, b.session
	switch {
	case desired.failOpen != nil:
		// Failing open also empties the bridge, which would look like other faults.
		r.state, r.problems = status.BridgeFailing, []status.HostProblem{*desired.failOpen}
	case b.failure != nil:
		r.state, r.problems = status.BridgeFailing, []status.HostProblem{refusalProblem(desired.Name, b.failure)}
	case s != nil && len(s.refusals) > 0:
		r.state, r.revision, r.problems = status.BridgeRefused, 0, slices.Clone(s.refusals)
	case s == nil || !s.synced || b.confirmed == nil || !b.confirmed.active:
		r.state = status.BridgeConnecting
	case s.flowsLost || s.findings.Bypassed && len(desired.guests) > 0:
		r.state = status.BridgeFailing
	case b.confirmed.config.Enforce:
		r.state = status.BridgeTagging
	default:
		r.state = status.BridgeObserving
	}
	if r.state == status.BridgeFailing {
		// Whatever it once confirmed is not in force, and a rollout must not count it.
		r.revision = 0
	}
	if b.overdue {
		r.problems = append(r.problems, problem.NotConnected(desired.Name, desired.Name, b.engine.Target))
	}
	if s != nil {
		r.queued, r.problems = len(s.queues.present), append(r.problems, s.warnings(time.Now())...)
	}
}

func refusalProblem(bridge string, err error) status.HostProblem {
	if refused, is := errors.AsType[ofctl.FlowError](err); is && refused.Cause == ofctl.ErrTableFull {
		return problem.TableFull(bridge, refused.Table)
	}
	return problem.OpenFlow(bridge, err)
}

func (s *session) warnings(now time.Time) (problems []status.HostProblem) {
	name, meterBridge := s.desired.Name, s.desired.meterBridge
	switch {
	case s.waitingSince.IsZero() || now.Sub(s.waitingSince) < connectGrace:
	case meterBridge.datapathID == 0 || meterBridge.port == 0:
		problems = append(problems, problem.NoMeterBridge(name, meterBridge.failure))
	default:
		problems = append(problems, problem.NotConnected(name, meterBridge.name, s.engine.Target))
	}
	if s.findings.Outranked && len(s.desired.guests) > 0 {
		problems = append(problems, problem.Outranked(name))
	}
	if s.state.Crowded() {
		problems = append(problems, problem.MetersFull(name))
	}
	if s.repairs.repeated(now) {
		problems = append(problems, problem.Fight(name))
	}
	for _, uplink := range s.desired.Uplinks {
		if s.queues.overdue(now, uplink) {
			problems = append(problems, problem.QueuesMissing(name, uplink.Name))
		}
	}
	return append(problems, s.unjudged.problems(now, s.desired, s.engine.service.layout)...)
}

// status describes the bridge with its counters.
func (b *bridge) status() (status.Bridge, report, meter.Traffic) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r, desired := b.report(), b.desired
	described := status.Bridge{
		Name: desired.Name, Datapath: desired.Datapath, Engine: status.EngineOpenFlow, State: r.state, MeterBridge: desired.meterBridge.name,
		Guests: []status.Guest{}, Uplinks: []status.Uplink{}, Ports: append([]status.Port{}, desired.Ports...),
	}
	var counts map[int]meter.GuestStatus
	var traffic meter.Traffic
	var queued map[string]bool
	if s := b.session; s != nil {
		counts, traffic, queued = s.state.Guests(), s.state.Traffic(), s.queues.present
	}
	for number, guest := range desired.guests {
		count := counts[number]
		described.Pairs, described.LargePairs = described.Pairs+count.Pairs, described.LargePairs+count.LargePairs
		g := status.Guest{
			Port: guest.Name, VM: guest.VM, Tenant: guest.Tenant, UnparsedPackets: count.UnparsedPackets, Pairs: count.Pairs, Overflowed: count.Full,
		}
		for _, packets := range count.Untracked {
			g.UntrackedPackets += packets
		}
		described.Guests = append(described.Guests, g)
	}
	slices.SortFunc(described.Guests, func(x, y status.Guest) int { return cmp.Compare(x.Port, y.Port) })
	for _, uplink := range desired.Uplinks {
		described.Uplinks = append(described.Uplinks, status.Uplink{Name: uplink.Name, RateBps: uplink.Rate, Queues: wantsQueues(uplink) && queued[uplink.ID]})
	}
	return described, r, traffic
}

func (b *bridge) pairs(ctx context.Context) (pairs []status.Pair) {
	b.mu.Lock()
	s := b.session
	b.mu.Unlock()
	if s == nil || s.meterConn == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// A switch that does not answer leaves us with the last counters that we have.
	samples, _ := s.meterConn.MeterStats(ctx)
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.followed == nil {
		return nil
	}
	s.state.Sample(samples)
	for _, p := range s.state.Pairs() {
		source := s.followed.guests[p.Source]
		pairs = append(pairs, status.Pair{
			Host: b.engine.Name, Bridge: s.followed.Name, Port: source.Name, Source: source.VM, Tenant: source.Tenant,
			Destination: cmp.Or(p.Destination.VM, p.Destination.Addresses[0].String()), Addresses: p.Destination.Addresses,
			Class: p.Class, Packets: p.Meter.Packets, Bytes: p.Meter.Bytes,
			OverPackets: p.Meter.DroppedPackets, OverBytes: p.Meter.DroppedBytes,
			MeterBridge: s.followed.meterBridge.name, MeterID: p.Meter.ID, Cookie: fmt.Sprintf("%#x", p.Cookie),
			RateBps: source.Limits.Rate, BurstBytes: source.Limits.Burst, Override: source.Limits.Override,
		})
	}
	return pairs
}
