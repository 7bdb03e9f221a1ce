package meter

import "github.com/smallfirst/smallfirst/ofctl"

// These are the meter bridge's flows. They see only copies, and output nothing. Each flow of
// tableMeter that can drop has its meter among its own actions, because that is what makes
// Open vSwitch copy the packet at the patch port.

// Priorities in tableMeter.
const (
	prioritySharedBucket = iota + 1
	priorityPairBucket
	priorityJob
	prioritySender
)

// markOf is how a copy's mark names a guest.
func (p pipeline) markOf(number int) uint32 {
	return uint32(p.Zone(number)) << markZoneShift & markGuestMask
}

// doing matches a guest's copies that have some bits of a job and its argument.
func (p pipeline) doing(number int, j job, mask uint32) fields {
	return fields{ofctl.PacketMark(uint32(j)|p.markOf(number), mask|markGuestMask)}
}

func (p pipeline) metered(number int, role slot) ofctl.Action {
	return ofctl.Metered(p.meterID(guestSlot(number, role)))
}

// enterZone picks the one of a guest's two zones that the copy's mark names.
func (p pipeline) enterZone(number int, flags uint32) ofctl.Action {
	return ofctl.Sequence(p.setFlags(p.zoneBits(number)|flags),
		ofctl.Copy(ofctl.PacketMarkSpan(markZoneShift, 1), p.flags().Span(zoneShift, 1)))
}

func (p pipeline) guestMeterFlows(g *guest) []ofctl.Flow {
	sender := p.markOf(g.Number) >> (markZoneShift + 1)
	return []ofctl.Flow{
		// Once a pair's own flow has expired, its packets fall back on this one too.
		p.flow(tableMeter, prioritySharedBucket, p.doing(g.Number, jobPaysBucket, jobPaysBucket), p.metered(g.Number, slotShared), p.call(tableCeiling)),
		// Only probes pay the ceiling, so that a guest's bulk cannot starve its small
		// pairs. The stamp changes here, at the end: a broken chain means large.
		p.flow(tableCeiling, 0, p.doing(g.Number, jobPaysCeiling, jobPaysCeiling), p.metered(g.Number, slotCeiling),
			p.enterZone(g.Number, 0), ofctl.Copy(ofctl.PacketMarkSpan(jobShift, 1), p.flags().Span(bitShared, 1)),
			p.setStamp(stampPaid), p.call(tableStamp)),
		p.createFlow(g, jobCreate, slotConnections),
		p.createFlow(g, jobCreateRare, slotRare),
		// A guest may use half of what is recorded towards another, so that it cannot use that up.
		p.flow(tableMeter, prioritySender, fields{ofctl.PacketMark(uint32(jobRecord)|markFromGuest|sender, markJobMask|(2*markFromGuest-1))},
			p.metered(g.Number, slotOpening), ofctl.Set(ofctl.PacketMark(0, markFromGuest)), p.call(tableMeter)),
		p.recordFlow(g.Number),
		p.reportFlow(g, 0, slotReport),
		p.reportFlow(g, markRemind, slotRemind),
	}
}

// bucketFlow sees all of a pair's packets, so its timeout is the pair's.
func (p pipeline) bucketFlow(pr *pair) ofctl.Flow {
	f := p.flow(tableMeter, priorityPairBucket, p.doing(pr.source.Number, jobPaysBucket|job(pr.slot), jobPaysBucket|markArgumentMask),
		ofctl.Metered(p.meterID(pr.slot)), p.call(tableCeiling))
	f.IdleSeconds = idleSeconds(pr.source.Limits)
	return f
}

func (p pipeline) createFlow(g *guest, j job, allowance slot) ofctl.Flow {
	create := ofctl.Sequence(p.enterZone(g.Number, flagCreated), p.setStamp(stampPaid), p.call(tableStamp))
	if p.Userspace {
		// The entry starts as having found the bucket empty, and the copy goes on as a probe.
		create = ofctl.Sequence(p.enterZone(g.Number, 0), p.setStamp(stamp(slotArrivals, 0)), p.call(tableStamp),
			ofctl.Set(ofctl.PacketMark(uint32(jobProbe), markJobMask)), p.call(tableMeter))
	}
	return p.flow(tableMeter, priorityJob, p.doing(g.Number, j, markJobMask), p.metered(g.Number, allowance), create)
}

// recordFlow's meter keeps others from filling a guest's zone with handshakes.
func (p pipeline) recordFlow(number int) ofctl.Flow {
	flags := p.handshake()
	if !p.Userspace {
		flags |= flagCreated
	}
	return p.flow(tableMeter, priorityJob, p.doing(number, jobRecord, markJobMask|markFromGuest),
		p.metered(number, slotOpeners), p.setFlags(p.zoneBits(number)|flags), p.setStamp(stampPaid), p.call(tableStamp))
}

// reportFlow gives the copy its port and registers back, for the controller to read.
func (p pipeline) reportFlow(g *guest, flags job, allowance slot) ofctl.Flow {
	const head = 128
	return p.flow(tableMeter, priorityJob, p.doing(g.Number, jobReport|flags, markJobMask|markRemind),
		ofctl.SetInPort(g.Port),
		ofctl.Copy(ofctl.PacketMarkSpan(0, epochBits), p.stamps().Span(epochShift, epochBits)),
		ofctl.Copy(ofctl.PacketMarkSpan(epochBits, 2), p.flags().Span(bitDry, 2)),
		ofctl.ToController(p.ControllerID(), head, p.meterID(guestSlot(g.Number, allowance))))
}

func (p pipeline) stampFlows(f family) []ofctl.Flow {
	write := p.conntrack().Commit(ofctl.CopyToMark(p.stamps()))
	flows := []ofctl.Flow{
		p.flow(tableStamp, 1, fields{f.ip, p.with(flagShared)}, ofctl.Set(p.flags().Bits(p.zoneBits(0), guestMask)), write),
		p.flow(tableStamp, 0, fields{f.ip}, write),
	}
	if p.Userspace {
		return flows
	}
	// A commit that creates waits behind a recirculation, because in the kernel one that
	// fails, as in a full zone, takes the real packet with it even from inside a clone.
	return append(flows, p.flow(tableStamp, 2, fields{f.ip, p.with(flagCreated)},
		ofctl.Set(p.without(flagCreated)), p.conntrack().Lookup(p.table(tableStamp))))
}
