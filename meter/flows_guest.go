package meter

import (
	"math"
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

func (p pipeline) guestFlows(g *guest) []ofctl.Flow {
	flows := []ofctl.Flow{
		// A guest is known by its port, never by an address, which the guest chooses.
		p.flow(tableGuest, 0, fields{p.stamps().Bits(g.Port, allBits)}, p.setFlags(p.zoneBits(g.Number)|flagSeen|flagGuest), p.call(tableSort)),
	}
	for cause := range causeUnparsed + 1 {
		flows = append(flows, p.flow(tableCounters, 0, fields{p.from(g), p.because(cause)}))
	}
	if g.unmetered {
		return flows
	}
	shared := stamp(guestSlot(g.Number, slotShared), 0)
	flows = append(flows,
		// A pair's first packets leave at once, on the guest's shared bucket.
		p.flow(tablePair, 0, fields{p.from(g)}, p.setStamp(shared), when(!g.full, p.report(0)), p.classify(g.Limits.Pin)),
		// A connection that has emptied that bucket stays large into its new pair's first
		// epoch. A second burst would overtake its queued packets, and look like loss.
		p.stuckFlow(shared, p.from(g), p.stamps().Bits(0, epochMask<<epochShift)))
	return append(flows, p.guestMeterFlows(g)...)
}

// classify probes the bucket, unless the class is settled and the packet only has to pay.
func (p pipeline) classify(settled policy.Class) ofctl.Action {
	if settled == "" {
		return p.call(tableLookup)
	}
	flags := uint32(flagCharge)
	if settled == policy.Small {
		flags |= flagSmall
	}
	return ofctl.Sequence(p.raise(flags), when(p.Userspace, p.call(tableFollow)))
}

// stuckFlow keeps a connection large once it has found the bucket empty, so that
// its packets are not reordered between two queues. A new epoch frees it.
func (p pipeline) stuckFlow(mark uint32, packets ...ofctl.Field) ofctl.Flow {
	return p.flow(tableVerdict, priorityStuck, append(packets, ofctl.CtMark(mark, allBits)),
		p.raise(flagCharge|flagDry), p.call(tableRemind))
}

func (p pipeline) pairFlows(pr *pair) []ofctl.Flow {
	flows := []ofctl.Flow{p.stuckFlow(pr.stamp(), p.stamps().Bits(pr.stamp(), allBits)), p.bucketFlow(pr)}
	for _, addr := range pr.destination.Addresses {
		flows = append(flows, p.addressFlow(pr, addr))
	}
	return flows
}

func (p pipeline) addressFlow(pr *pair, addr netip.Addr) ofctl.Flow {
	ether := ofctl.EthType(etherIPv6)
	if addr.Is4() {
		ether = ofctl.EthType(etherIPv4)
	}
	return p.flow(tablePair, 1, fields{p.from(pr.source), ether, ofctl.IPDst(addr)},
		p.setStamp(pr.stamp()), p.raise(flagPaired), p.classify(pr.settled()))
}

// idleSeconds is no shorter than it takes to earn the two bursts that a forgotten
// pair starts with, or falling silent would pay.
func idleSeconds(limits policy.Thresholds) uint16 {
	earn := 2 * 8 * float64(limits.Burst) / float64(limits.Rate)
	return uint16(min(math.Ceil(max(limits.Idle.Seconds(), earn, time.Second.Seconds())), math.MaxUint16))
}
