package meter

import "github.com/smallfirst/smallfirst/ofctl"

// Tagging is the part of a Config that all of a bridge's packets share.
type Tagging struct {
	// Enforce writes tags. Without it a copy of each packet is classified, and the
	// packet itself is forwarded at once, unaltered.
	Enforce              bool
	SmallDSCP, LargeDSCP uint8
	// SmallQueue, unless zero, is the queue that small packets are put in.
	SmallQueue uint32
	// Userspace is set for the netdev datapath, which handles packets in batches and
	// whose connection tracker has to see both directions of TCP.
	Userspace bool
	// MeterPort is the patch port that leads to the meter bridge; see NewSplitBridge.
	MeterPort uint32
}

// pipeline makes flows. This file has its vocabulary; the flows_ files have the flows.
type pipeline struct {
	Layout
	Tagging
	// split is set if the meters, and the flows that name them, are on a meter bridge.
	split bool
}

type (
	fields  = []ofctl.Field
	actions = []ofctl.Action
)

const (
	etherIPv4, etherARP, etherIPv6                             = 0x0800, 0x0806, 0x86dd
	etherRARP, etherLLDP, etherSlowProtocols, etherNone        = 0x8035, 0x88cc, 0x8809, 0x05ff
	protoICMP, protoTCP, protoUDP, protoICMPv6                 = 1, 6, 17, 58
	tcpFIN, tcpSYN, tcpRST, tcpACK                      uint16 = 0x01, 0x02, 0x04, 0x10
)

// family holds the matches that differ between IPv4 and IPv6.
type family struct {
	ip                     ofctl.Field
	icmp                   ofctl.Field
	echoRequest, echoReply ofctl.Field
}

func families() []family {
	return []family{
		{ofctl.EthType(etherIPv4), ofctl.IPProto(protoICMP), ofctl.ICMPv4Type(8), ofctl.ICMPv4Type(0)},
		{ofctl.EthType(etherIPv6), ofctl.IPProto(protoICMPv6), ofctl.ICMPv6Type(128), ofctl.ICMPv6Type(129)},
	}
}

// common lists the protocols whose conntrack timeouts we can set.
func (f family) common() fields {
	return fields{ofctl.IPProto(protoTCP), ofctl.IPProto(protoUDP), f.icmp}
}

// Fragments never meet conntrack: it would hold them, and lose them the second time.
func (f family) whole(more ...ofctl.Field) fields {
	return append(fields{f.ip, ofctl.Fragment(false)}, more...)
}

func (f family) tcp(flags, mask uint16) fields {
	return f.whole(ofctl.IPProto(protoTCP), ofctl.TCPFlags(flags, mask))
}

func (p pipeline) table(t table) uint8 {
	if p.split && t == tableMeter {
		return 0
	}
	return p.Layout.table(t)
}

// onMeterBridge tells where one of our flows belongs.
func (p pipeline) onMeterBridge(f ofctl.Flow) bool {
	return p.split && (f.Table == 0 && f.Priority < priorityLowestHook || f.Table == p.table(tableCeiling) || f.Table == p.table(tableStamp))
}

func (p pipeline) flow(t table, priority uint16, match fields, do ...ofctl.Action) ofctl.Flow {
	return ofctl.Flow{Table: p.table(t), Priority: priority, Match: ofctl.Matching(match...), Do: ofctl.Apply(do...)}
}

func hook(priority uint16, match fields, do ...ofctl.Action) ofctl.Flow {
	return ofctl.Flow{Priority: priority, Match: ofctl.Matching(match...), Do: ofctl.Apply(do...)}
}

func (p pipeline) call(t table) ofctl.Action     { return ofctl.Resubmit(p.table(t)) }
func (p pipeline) with(flags uint32) ofctl.Field { return p.flags().Bits(flags, flags) }
func (p pipeline) without(flags uint32) ofctl.Field {
	return p.flags().Bits(0, flags)
}
func (p pipeline) raise(flags uint32) ofctl.Action { return ofctl.Set(p.with(flags)) }
func (p pipeline) setFlags(flags uint32) ofctl.Action {
	return ofctl.Set(p.flags().Bits(flags, allBits))
}
func (p pipeline) setStamp(stamp uint32) ofctl.Action {
	return ofctl.Set(p.stamps().Bits(stamp, allBits))
}
func (p pipeline) conntrack() ofctl.Conntrack { return ofctl.Conntrack{Zone: p.flags()} }

func (p pipeline) zoneBits(number int) uint32 { return uint32(p.Zone(number)) << zoneShift }

// from matches a guest's packets. It names no port, so that an agent that deletes or
// modifies the flows of a port, as OpenNebula does when a VM starts, misses ours.
func (p pipeline) from(g *guest) ofctl.Field { return p.flags().Bits(p.zoneBits(g.Number), guestMask) }

func (p pipeline) because(c Cause) ofctl.Field {
	return p.flags().Bits(uint32(c)<<causeShift, causeMask)
}

// handshake is the flag for the zone that holds SYNs and pings. In the kernel that is a
// zone of its own: the other then meets each TCP connection in mid-stream, where Linux checks
// no windows, and so never needs to see inbound packets or those of a large pair. The
// userspace tracker always checks, and takes a reused port only if it saw the close.
func (p pipeline) handshake() uint32 {
	if p.Userspace {
		return 0
	}
	return flagHandshake
}

// forward hands the packet to the bridge's own flows, with our registers cleared.
func (p pipeline) forward() ofctl.Action {
	handOver := ofctl.Sequence(p.setStamp(0), p.setFlags(flagSeen), ofctl.Resubmit(0))
	if p.split {
		// The patch port gives the meter a copy of its own to drop.
		return ofctl.Sequence(p.call(tableCharge), p.call(tableTag), p.call(tableArrive), handOver)
	}
	// The clone makes their action set run before our meter can drop what is left of the packet.
	return ofctl.Sequence(p.call(tableTag), p.call(tableArrive), ofctl.Clone(handOver), p.call(tableCharge))
}

// resumeTable is where conntrack hands back what is being judged. A packet resumes in
// table 0, so that it still reaches the bridge's own flows if ours vanish meanwhile. A
// copy must never reach them.
func (p pipeline) resumeTable() uint8 {
	if p.Enforce {
		return 0
	}
	return p.table(tableCopy)
}

func (p pipeline) suspend(flags uint32, lookup ofctl.Action) ofctl.Action {
	return ofctl.Sequence(ofctl.Set(p.flags().Bits(flags|flagResume, flags|flagResume|flagScratch)), lookup)
}

// lookUp suspends the packet until conntrack has answered. Without the clearing, the
// kernel would answer a second lookup with the first one's mark.
func (p pipeline) lookUp(flags uint32) ofctl.Action {
	return ofctl.Sequence(ofctl.CtClear(), p.suspend(flags, p.conntrack().Lookup(p.resumeTable())), ofctl.Exit())
}

// lookUpFirst makes the userspace datapath take a batch one packet at a time from here
// on, by asking for a length that is of no interest. Otherwise the whole batch would
// share one verdict. The exit stays outside the clone, because an exit in one of the
// length check's branches leaks into the other.
func (p pipeline) lookUpFirst(flags uint32, cause Cause) ofctl.Action {
	flags |= uint32(cause) << causeShift
	if p.Enforce && !p.Userspace {
		return p.lookUp(flags)
	}
	prepare := ofctl.CtClear()
	if p.Userspace {
		prepare = ofctl.CheckLarger(65000, p.flags(), bitScratch)
	}
	judge := ofctl.Clone(prepare, p.suspend(flags, p.conntrack().Lookup(p.resumeTable())))
	if p.Enforce {
		return ofctl.Sequence(judge, ofctl.Exit())
	}
	return ofctl.Sequence(judge, p.raise(flagCopied))
}

// send takes the packet to the meters with a job. It has to stand in a clone.
func (p pipeline) send(j job, argument ofctl.Action) ofctl.Action {
	enter := p.call(tableMeter)
	if p.split {
		enter = ofctl.Output(p.MeterPort)
	}
	return ofctl.Sequence(
		ofctl.Set(ofctl.PacketMark(uint32(j), allBits)),
		ofctl.Copy(p.flags().Span(zoneShift, markZoneBits), ofctl.PacketMarkSpan(markZoneShift, markZoneBits)),
		argument, enter)
}

// bucketArgument is the stamp's bucket.
func (p pipeline) bucketArgument() ofctl.Action {
	return ofctl.Copy(p.stamps().Span(bucketShift, argumentBits), ofctl.PacketMarkSpan(0, argumentBits))
}

// sendCopy is for a job whose meter may drop. Open vSwitch really copies the packet at a
// patch port whose flow has a meter, and otherwise only for a clone with a conntrack action.
func (p pipeline) sendCopy(j job) ofctl.Action {
	return ofctl.Clone(p.send(j, p.bucketArgument()), when(!p.split, p.conntrack().Update()))
}

// report tells the controller of the packet, with its epoch and whether its bucket was empty.
func (p pipeline) report(flags job) ofctl.Action {
	return ofctl.Clone(p.send(jobReport|flags, ofctl.Sequence(
		ofctl.Copy(p.stamps().Span(epochShift, epochBits), ofctl.PacketMarkSpan(0, epochBits)),
		ofctl.Copy(p.flags().Span(bitDry, 2), ofctl.PacketMarkSpan(epochBits, 2)))))
}

func when(condition bool, do ...ofctl.Action) ofctl.Action {
	if !condition {
		return ofctl.Action{}
	}
	return ofctl.Sequence(do...)
}
