package meter

import (
	"maps"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
)

// adopt reads pairs and learned addresses back from the flows of an earlier controller,
// which may have been of an earlier release.
func (b *Bridge) adopt(now time.Time) {
	for _, unit := range slices.Sorted(maps.Keys(b.flows)) {
		if unit >= firstPairSlot {
			b.adoptPair(now, unit)
			b.lastSlot = unit - firstPairSlot
		}
	}
	for _, f := range b.flows[slotArrivals] {
		mac, named := f.Match.EthDst()
		for _, flags := range f.Uses().Loads[b.pipeline.flags()] {
			g := b.guestInZone(flags)
			if named && g != nil && len(b.flows[g.slot()]) > 0 && b.flows[g.slot()][0].Cookie == b.cookie(g.slot()) {
				b.learn(now, g, mac)
			}
		}
	}
}

func (b *Bridge) guestInZone(flags uint32) *guest {
	return b.guests[int(uint16(flags>>zoneShift)-b.pipeline.FirstZone)/2]
}

func (b *Bridge) adoptPair(now time.Time, unit slot) {
	i := slices.IndexFunc(b.flows[unit], func(f ofctl.Flow) bool { return f.Table == b.pipeline.table(tablePair) })
	if i < 0 {
		return
	}
	f := b.flows[unit][i]
	// The first release knew a guest by its port in every table.
	g := b.byPort[f.Match.InPort()]
	if flags, mask := f.Match.Register(b.pipeline.flags()); mask != 0 {
		g = b.guestInZone(flags)
	}
	addr, addressed := f.Match.IPDst()
	loads := f.Uses().Loads
	stamps := loads[b.pipeline.stamps()]
	if g == nil || !addressed || len(stamps) != 1 || f.Cookie != b.pipeline.cookie(g.identity(), unit) {
		return
	}
	p := &pair{slot: unit, source: g, destination: b.destination(g, addr)}
	_, p.epoch = unstamp(stamps[0])
	if g.Limits.Pin == "" && slices.ContainsFunc(loads[b.pipeline.flags()], func(flags uint32) bool { return flags&flagCharge != 0 }) {
		p.large, p.due = true, now.Add(g.Limits.Recheck)
	}
	b.addPair(p)
}

// baseline keeps drops from before our time out of the next re-check.
func (b *Bridge) baseline(samples []ofctl.MeterStats) {
	for _, sample := range samples {
		if p := b.pairOf(sample.ID); p != nil {
			p.sample, p.drops = sample, sample.DroppedPackets
		}
	}
}
