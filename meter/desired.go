package meter

import (
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Flows and meters come in units, each named by a slot: the bridge's (slotClaim), the
// arrivals, a guest's (its first slot) and a pair's. A unit's flows share one cookie.

func (b *Bridge) units() []slot {
	units := []slot{slotClaim, slotArrivals}
	for _, g := range b.guests {
		units = append(units, g.slot())
	}
	for s := range b.pairs {
		units = append(units, s)
	}
	return units
}

func unitOfMeter(s slot) slot {
	if s < firstPairSlot {
		return s - s%slotsPerGuest
	}
	return s
}

func (b *Bridge) guestOf(unit slot) *guest {
	if unit%slotsPerGuest != slotShared {
		return nil
	}
	return b.guests[int(unit/slotsPerGuest)]
}

func (b *Bridge) cookie(unit slot) uint64 {
	g := b.guestOf(unit)
	if p := b.pairs[unit]; p != nil {
		g = p.source
	}
	if g == nil {
		return b.pipeline.cookie(0, unit)
	}
	return b.pipeline.cookie(g.identity(), unit)
}

func (b *Bridge) anyMetered() bool {
	for _, g := range b.guests {
		if !g.unmetered {
			return true
		}
	}
	return false
}

func (b *Bridge) desiredFlows(unit slot) (flows []ofctl.Flow) {
	switch p, g := b.pairs[unit], b.guestOf(unit); {
	case p != nil:
		flows = b.pipeline.pairFlows(p)
	case g != nil:
		flows = b.pipeline.guestFlows(g)
	case unit == slotArrivals && b.anyMetered():
		flows = b.pipeline.arrivalFlows(slices.DeleteFunc(b.sortedGuests(), func(g *guest) bool { return g.unmetered }))
	case unit == slotClaim && len(b.guests) > 0:
		if flows = b.pipeline.bridgeFlows(); b.anyMetered() {
			flows = append(flows, b.pipeline.recordFlow(0))
		}
	}
	cookie := b.cookie(unit)
	for i := range flows {
		flows[i].Cookie = cookie
	}
	return slices.Clip(flows)
}

func (b *Bridge) desiredMeters(unit slot) []ofctl.Meter {
	switch p, g := b.pairs[unit], b.guestOf(unit); {
	case p != nil:
		return []ofctl.Meter{b.pipeline.pairMeter(p)}
	case g != nil && !g.unmetered:
		return b.pipeline.guestMeters(g)
	case unit == slotClaim && b.anyMetered():
		return []ofctl.Meter{b.pipeline.claimMeter(), b.pipeline.openersMeter(0)}
	}
	return nil
}
