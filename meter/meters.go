package meter

import (
	"math"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

// What one guest may send to the controller, in packets a second and in a burst.
const (
	reportRate, reportBurst = 200, 32
	remindRate, remindBurst = 10, 2
)

func (l Layout) bucket(s slot, rate policy.Rate, burst policy.Size) ofctl.Meter {
	kilobits := func(bits int64) uint32 { return uint32(min(max((bits+500)/1000, 1), math.MaxUint32)) }
	return ofctl.Meter{ID: l.meterID(s), Rate: kilobits(int64(rate)), Burst: kilobits(8 * int64(burst))}
}

func (l Layout) packetMeter(s slot, rate, burst int) ofctl.Meter {
	return ofctl.Meter{ID: l.meterID(s), Packets: true, Rate: uint32(rate), Burst: uint32(burst)}
}

// claimMeter has numbers that nobody would choose.
func (l Layout) claimMeter() ofctl.Meter { return l.packetMeter(slotClaim, 0x5f5f, 0x5f5f) }

func (l Layout) openersMeter(number int) ofctl.Meter {
	return l.packetMeter(guestSlot(number, slotOpeners), l.ZoneLimit/2, l.ZoneLimit/4)
}

func (l Layout) guestMeters(g *guest) []ofctl.Meter {
	return []ofctl.Meter{
		l.bucket(guestSlot(g.Number, slotShared), g.Limits.Rate, g.Limits.Burst),
		l.bucket(guestSlot(g.Number, slotCeiling), g.Limits.SourceRate, g.Limits.SourceBurst),
		l.packetMeter(guestSlot(g.Number, slotConnections), l.ZoneLimit/4, l.ZoneLimit/8),
		// Open vSwitch can shorten the timeouts of TCP, UDP and ICMP alone. Other protocols'
		// entries last ten minutes, but few are needed: GRE or ESP takes one for each peer.
		l.packetMeter(guestSlot(g.Number, slotRare), max(l.ZoneLimit/2048, 2), max(l.ZoneLimit/64, 64)),
		l.packetMeter(guestSlot(g.Number, slotOpening), l.ZoneLimit/4, l.ZoneLimit/8),
		l.openersMeter(g.Number),
		l.packetMeter(guestSlot(g.Number, slotReport), reportRate, reportBurst),
		l.packetMeter(guestSlot(g.Number, slotRemind), remindRate, remindBurst),
	}
}

func (l Layout) pairMeter(pr *pair) ofctl.Meter {
	return l.bucket(pr.slot, pr.source.Limits.Rate, pr.source.Limits.Burst)
}
