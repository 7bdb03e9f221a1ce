package meter

import "github.com/smallfirst/smallfirst/ofctl"

// Cause is why conntrack could not carry a packet's verdict. Such a packet is large.
type Cause uint32

// The causes, which index GuestStatus.Untracked.
const (
	// CauseRoutine is what every guest sends now and then, and conntrack does not follow:
	// neighbour discovery, ICMP errors, and in the kernel an RST, or a FIN after a pause.
	CauseRoutine Cause = iota
	// CauseNoEntry is a connection beyond the guest's allowance, or beyond its zone's limit.
	CauseNoEntry
	// CauseTCP is other TCP that conntrack calls invalid.
	CauseTCP
	// CauseUnasked is a SYN-ACK or a ping reply whose request was not seen.
	CauseUnasked
	// CauseUntrackable is a fragment, or a protocol beyond TCP, UDP and ICMP that conntrack rejects.
	CauseUntrackable
	// causeUnparsed is no IP packet that the switch can tag, and is counted apart.
	causeUnparsed
)

// counter keeps growing although the flow that it follows may be replaced.
type counter struct{ total, last uint64 }

func (c *counter) read(value uint64) {
	if value < c.last {
		c.last = 0
	}
	c.total, c.last = c.total+value-c.last, value
}

type traffic struct{ smallPackets, smallBytes, largePackets, largeBytes counter }

// Traffic is the guests' IP traffic by class.
type Traffic struct{ SmallPackets, SmallBytes, LargePackets, LargeBytes uint64 }

func (l Layout) oursIn(t table) ofctl.Selection {
	s := l.Ours()
	s.Table, s.OneTable = l.table(t), true
	return s
}

// Tagged selects the few flows that Count needs for Traffic.
func (l Layout) Tagged() ofctl.Selection { return l.oursIn(tableTag) }

// Sent selects the flows that Count needs for GuestStatus.Packets.
func (l Layout) Sent() ofctl.Selection { return l.oursIn(tableGuest) }

// Unjudged selects the flows that Count needs for guests' untracked and unparsed packets.
func (l Layout) Unjudged() ofctl.Selection { return l.oursIn(tableCounters) }

// Count takes in flow counters. A table's flows must come together.
func (b *Bridge) Count(flows []ofctl.FlowStats) {
	var tagged [priorityTagSmall + 1]ofctl.FlowStats
	sawTags := false
	for _, f := range flows {
		switch {
		case !b.pipeline.ownsFlow(f.Flow):
		case f.Table == b.pipeline.table(tableTag) && int(f.Priority) < len(tagged):
			sawTags = true
			tagged[f.Priority].Packets += f.Packets
			tagged[f.Priority].Bytes += f.Bytes
		case f.Table == b.pipeline.table(tableGuest) || f.Table == b.pipeline.table(tableCounters):
			b.countGuest(f)
		}
	}
	if sawTags {
		b.smallPackets.read(tagged[priorityTagSmall].Packets)
		b.smallBytes.read(tagged[priorityTagSmall].Bytes)
		b.largePackets.read(tagged[priorityTagLarge].Packets)
		b.largeBytes.read(tagged[priorityTagLarge].Bytes)
	}
}

func (b *Bridge) countGuest(f ofctl.FlowStats) {
	unit, _ := b.slotOf(uint32(f.Cookie))
	g := b.guestOf(unit)
	flags, mask := f.Match.Register(b.pipeline.flags())
	switch cause := Cause(flags&causeMask) >> causeShift; {
	case g == nil || f.Cookie != b.cookie(unit):
	case f.Table == b.pipeline.table(tableGuest):
		g.sent.read(f.Packets)
	case mask&causeMask != 0 && cause <= causeUnparsed:
		g.unjudged[cause].read(f.Packets)
	}
}

// Traffic is as of the last Count or Survey.
func (b *Bridge) Traffic() Traffic {
	return Traffic{b.smallPackets.total, b.smallBytes.total, b.largePackets.total, b.largeBytes.total}
}
