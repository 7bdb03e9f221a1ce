package ofctl

import (
	"context"
	"fmt"
	"slices"
)

const (
	flowAdd          = 0
	flowDeleteStrict = 4
	flagSendRemoved  = 1

	multipartFlows     = 1
	multipartAggregate = 2

	bundleOpen    = 0
	bundleCommit  = 4
	bundleDiscard = 6
)

// Flow is one entry of a flow table. Flows can be compared with ==.
type Flow struct {
	Cookie   uint64
	Table    uint8
	Priority uint16
	Match    Match
	Do       Instructions
	// IdleSeconds, unless zero, has the switch remove the flow after so long
	// without a packet, and send a FlowExpired.
	IdleSeconds uint16
}

// FlowKey is what a switch tells flows apart by: adding a flow replaces the one
// with the same key.
type FlowKey struct {
	table    uint8
	priority uint16
	match    Match
}

// Key is the flow's identity on the switch.
func (f Flow) Key() FlowKey { return FlowKey{f.Table, f.Priority, f.Match} }

// FlowStats is a flow on the switch. Its counters lag by up to half a second.
type FlowStats struct {
	Flow
	Packets, Bytes uint64
}

// Selection picks flows by cookie and table. The zero Selection picks all.
type Selection struct {
	Cookie, CookieMask uint64
	Table              uint8
	OneTable           bool
}

func (p packer) selection(s Selection) packer {
	if !s.OneTable {
		s.Table = noTable
	}
	return p.u8(s.Table).zeros(3).u32(wildcard32).u32(wildcard32).zeros(4).
		u64(s.Cookie).u64(s.CookieMask).match(Match{})
}

// Flows reads the selected flows.
func (c *Conn) Flows(ctx context.Context, s Selection) (flows []FlowStats, err error) {
	err = c.ask(ctx, "read flows", multipart(multipartFlows).selection(s), func(body *cursor) {
		const usualSize = 128
		flows = slices.Grow(flows, len(body.rest)/usualSize)
		for body.more() {
			flows = append(flows, body.flowStats())
		}
	})
	return flows, err
}

func (c *cursor) flowStats() (f FlowStats) {
	entry := cursor{rest: c.take(int(c.u16()) - 2)}
	entry.take(2)
	f.Table = entry.u8()
	entry.take(1)
	f.Priority, f.IdleSeconds = entry.u16(), entry.u16()
	entry.take(6)
	f.Cookie, f.Match = entry.u64(), entry.match()
	_, f.Packets, f.Bytes = entry.counters()
	f.Do = Instructions{string(entry.rest)}
	c.bad = c.bad || entry.bad
	return f
}

// counters reads a list of extensible statistics.
func (c *cursor) counters() (flows, packets, bytes uint64) {
	const class = 0x8002 << 16
	_, list := c.paddedElement()
	for list.more() {
		f := list.field()
		switch value, _ := f.numbers(); f.id {
		case class | 3<<9:
			flows = value
		case class | 4<<9:
			packets = value
		case class | 5<<9:
			bytes = value
		}
	}
	c.bad = c.bad || list.bad
	return flows, packets, bytes
}

// CountFlows counts the selected flows, in a reply of constant size.
func (c *Conn) CountFlows(ctx context.Context, s Selection) (count int, err error) {
	count, _, err = c.aggregate(ctx, s)
	return count, err
}

// CountPackets adds up the packets of the selected flows, in a reply of constant size.
func (c *Conn) CountPackets(ctx context.Context, s Selection) (packets uint64, err error) {
	_, packets, err = c.aggregate(ctx, s)
	return packets, err
}

func (c *Conn) aggregate(ctx context.Context, s Selection) (int, uint64, error) {
	var flows, packets uint64
	err := c.ask(ctx, "count flows", multipart(multipartAggregate).selection(s), func(body *cursor) { flows, packets, _ = body.counters() })
	return int(flows), packets, err
}

// ChangeFlows removes and then adds flows, all or nothing, and returns once the
// switch has done so. A flow is removed only if its cookie is the same too. If the
// switch says which flow it refuses, the error is a FlowError.
func (c *Conn) ChangeFlows(ctx context.Context, remove, add []Flow) error {
	var mods []packer
	for _, f := range remove {
		mods = append(mods, flowMod(flowDeleteStrict, ^uint64(0), Flow{Cookie: f.Cookie, Table: f.Table, Priority: f.Priority, Match: f.Match}))
	}
	for _, f := range add {
		mods = append(mods, flowMod(flowAdd, 0, f))
	}
	switch len(mods) {
	case 0:
		return nil
	case 1:
		failures, err := c.exchange(ctx, []packer{mods[0], message(typeBarrier)}, nil)
		if len(failures) > 0 && failures[0].request == 0 {
			return refusal(mods[0], failures[0])
		}
		return firstError("change a flow", failures, err)
	default:
		return c.bundle(ctx, mods)
	}
}

func refusal(mod packer, f failure) error {
	const tableAt = headerSize + 16
	return FlowError{Table: mod[tableAt], Cause: f.err}
}

// bundle commits in a second round, because a switch that has rejected one
// member would still commit the others.
func (c *Conn) bundle(ctx context.Context, mods []packer) error {
	const atomicAndOrdered = 3
	id := c.bundles.Add(1)
	control := func(step uint16) packer {
		return message(typeBundleControl).u32(id).u16(step).u16(atomicAndOrdered)
	}
	requests := []packer{control(bundleOpen)}
	for _, mod := range mods {
		requests = append(requests, append(message(typeBundleAdd).u32(id).zeros(2).u16(atomicAndOrdered), mod.sized(0)...))
	}
	staging := &exchange{}
	failures, err := c.run(ctx, staging, append(requests, message(typeBarrier)))
	if err := firstError("change flows", failures, err); err != nil {
		// The switch drops an abandoned bundle by itself, should this fail too.
		_ = c.do(ctx, "discard a bundle", control(bundleDiscard))
		return err
	}
	commit := &exchange{staged: xids{staging.firstXID + 1, uint32(len(mods))}}
	failures, err = c.run(ctx, commit, []packer{control(bundleCommit), message(typeBarrier)})
	if len(failures) > 0 && failures[0].staged {
		return refusal(mods[failures[0].request], failures[0])
	}
	return firstError(fmt.Sprintf("commit %d flow changes", len(mods)), failures, err)
}

func flowMod(command uint8, cookieMask uint64, f Flow) packer {
	var flags uint16
	if f.IdleSeconds != 0 {
		flags = flagSendRemoved
	}
	return message(typeFlowMod).u64(f.Cookie).u64(cookieMask).u8(f.Table).u8(command).
		u16(f.IdleSeconds).u16(0).u16(f.Priority).u32(wildcard32).u32(wildcard32).u32(wildcard32).
		u16(flags).u16(0).match(f.Match).raw(f.Do.wire)
}
