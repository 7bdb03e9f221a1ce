package meter

import (
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// bridgeFlows are those that name no guest and no pair.
func (p pipeline) bridgeFlows() []ofctl.Flow {
	unparsed := ofctl.Sequence(ofctl.Set(p.because(causeUnparsed)), p.call(tableCounters))
	flows := []ofctl.Flow{
		p.enterHook(),
		p.resumeHook(),
		p.flow(tableSort, 0, nil, unparsed),
		p.flow(tableTag, 0, fields{p.toTag(0)}, p.tag(ofctl.Action{})),
		p.flow(tableCharge, 0, fields{p.with(flagCharge)}, ofctl.Clone(p.send(jobCharge, p.bucketArgument()))),
		p.flow(tableRemind, 0, nil, p.report(markRemind)),
	}
	for _, kind := range []uint16{etherARP, etherRARP, etherLLDP, etherSlowProtocols, etherNone} {
		// These cannot hide an IP header, and so need no counting.
		flows = append(flows, p.flow(tableSort, 1, fields{ofctl.EthType(kind)}))
	}
	if !p.Enforce {
		flows = append(flows, p.flow(tableCopy, 0, nil, p.call(tableVerdict), p.call(tableTag), p.call(tableCharge)))
	}
	for _, f := range families() {
		flows = append(flows,
			// Open vSwitch takes protocol 0 for a missing IP header, and will not rewrite such a packet.
			p.flow(tableSort, 2, fields{f.ip, ofctl.IPProto(0)}, unparsed),
			p.flow(tableSort, 1, fields{f.ip}, p.call(tablePair)))
		flows = slices.Concat(flows, p.lookupFlows(f), p.verdictFlows(f), p.closingFlows(f), p.tagFlows(f), p.expectFlows(f), p.stampFlows(f))
	}
	return append(flows, p.outcomeFlows()...)
}

// enterHook takes every packet once, whatever its port.
func (p pipeline) enterHook() ofctl.Flow {
	return hook(priorityEnter, fields{p.without(flagSeen)},
		ofctl.Copy(ofctl.InPortSpan(), p.stamps().Span(0, 32)), p.setFlags(flagSeen), p.call(tableGuest), p.forward())
}

// resumeHook clears our conntrack state before the bridge's own firewall can see it. While
// observing it gets only packets that were suspended before, which tableVerdict would lose.
func (p pipeline) resumeHook() ofctl.Flow {
	return hook(priorityResume, fields{p.with(flagResume)},
		ofctl.Set(p.flags().Bits(flagGuest, flagGuest|flagResume)), when(p.Enforce, p.call(tableVerdict)), ofctl.CtClear(), p.forward())
}

// toTag matches guests' packets with some flags, but not those whose copy stands for them.
func (p pipeline) toTag(flags uint32) ofctl.Field {
	return p.flags().Bits(flagGuest|flags, flagGuest|flagCopied|flags)
}

// write goes by way of the stamp's epoch, which has served its turn. From release 3.3,
// setting a header field directly makes a mirror send the packet a second time.
func (p pipeline) write(field ofctl.Span, bits uint16, value uint8) ofctl.Action {
	return ofctl.Sequence(ofctl.Set(p.stamps().Bits(uint32(value), 1<<bits-1)), ofctl.Copy(p.stamps().Span(0, bits), field))
}

func (p pipeline) writeDSCP(dscp uint8) ofctl.Action { return p.write(ofctl.DSCPSpan(), 6, dscp) }

// tag also clears the guest's VLAN priority, which switches may trust.
func (p pipeline) tag(class ofctl.Action) ofctl.Action {
	return when(p.Enforce, class, p.write(ofctl.VLANPrioritySpan(), 3, 0))
}

const priorityTagSmall, priorityTagLarge = 2, 1

func (p pipeline) tagFlows(f family) []ofctl.Flow {
	small := ofctl.Sequence(p.writeDSCP(p.SmallDSCP), when(p.SmallQueue != 0, ofctl.SetQueue(p.SmallQueue)))
	return []ofctl.Flow{
		p.flow(tableTag, priorityTagSmall, fields{f.ip, p.toTag(flagSmall)}, p.tag(small)),
		p.flow(tableTag, priorityTagLarge, fields{f.ip, p.toTag(0)}, p.tag(p.writeDSCP(p.LargeDSCP))),
	}
}

// expectFlows record a SYN or a ping for the guest that it is going to. Conntrack
// would call the answer invalid otherwise.
func (p pipeline) expectFlows(f family) []ofctl.Flow {
	flows := []ofctl.Flow{
		p.flow(tableExpect, 1, f.tcp(tcpSYN, tcpSYN|tcpACK), p.sendCopy(jobRecord)),
		p.flow(tableExpect, 1, f.whole(f.icmp, f.echoRequest), p.sendCopy(jobRecord)),
	}
	if p.Userspace {
		flows = append(flows,
			p.flow(tableExpect, 0, fields{f.ip}, p.call(tableFollow)),
			p.flow(tableFollow, 0, f.whole(ofctl.IPProto(protoTCP)), p.conntrack().Update()))
	}
	return flows
}

// arrivalFlows pick zones by destination MAC address, because the output port is not known
// yet. The shared zones see every packet as well, for a guest that answers by another port
// or at an address that we have not learned. A neighbour can fill those, but not its own.
func (p pipeline) arrivalFlows(guests []*guest) []ofctl.Flow {
	expect := func(number int) ofctl.Action {
		return ofctl.Sequence(ofctl.Set(p.flags().Bits(p.zoneBits(number), zoneMask)), p.call(tableExpect))
	}
	arrive := func(do ...ofctl.Action) ofctl.Action {
		noteSender := ofctl.Sequence(
			ofctl.Copy(p.flags().Span(zoneShift+1, guestBits), p.stamps().Span(bucketShift, guestBits)),
			ofctl.Copy(p.flags().Span(bitGuest, 1), p.stamps().Span(bucketShift+guestBits, 1)))
		return ofctl.Clone(noteSender, ofctl.Sequence(do...), expect(0))
	}
	// Each claim costs the packet a copy, and too many would overflow the datapath's queue
	// of them. The hypervisor's word comes first.
	claims := map[MAC]actions{}
	for _, attached := range []bool{true, false} {
		for _, g := range guests {
			for _, mac := range g.macs() {
				if (mac == g.MAC) == attached && len(claims[mac]) <= maxClaimsPerMAC {
					claims[mac] = append(claims[mac], expect(g.Number))
				}
			}
		}
	}
	flows := []ofctl.Flow{p.flow(tableArrive, 0, nil, arrive())}
	for mac, do := range claims {
		flows = append(flows, p.flow(tableArrive, 1, fields{ofctl.EthDst(mac)}, arrive(do...)))
	}
	return flows
}
