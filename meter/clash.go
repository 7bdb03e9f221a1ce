package meter

import (
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Clash is a resource that both we and the bridge's owner use.
type Clash struct {
	// Kind is "table", "register", "meter" or "conntrack zone".
	Kind   string
	Number uint32
	// Setting is the flag that moves us elsewhere.
	Setting string
}

// note keeps one clash of each kind, because one setting mends them all.
func (f *Findings) note(clash Clash) {
	if i := slices.IndexFunc(f.Clashes, func(c Clash) bool { return c.Kind == clash.Kind }); i < 0 {
		f.Clashes = append(f.Clashes, clash)
	} else {
		f.Clashes[i].Number = min(f.Clashes[i].Number, clash.Number)
	}
}

// inspect reads the flows that are not ours, and lists the meters that they name.
func (b *Bridge) inspect(foreign []ofctl.Flow) (findings Findings, meters map[uint32]bool) {
	l := b.pipeline.Layout
	findings.ForeignFlows, meters = len(foreign), map[uint32]bool{}
	tables, registers, zones := map[uint32]bool{}, map[uint32]bool{}, map[uint32]bool{}
	for _, f := range foreign {
		if f.Table == 0 {
			b.inspectFirstTable(&findings, f)
		}
		uses := f.Uses()
		for _, t := range uses.Tables {
			if tables[uint32(t)] = true; t-l.FirstTable < uint8(tableCount) {
				findings.note(Clash{"table", uint32(t), "first-table"})
			}
		}
		for _, r := range uses.Registers {
			if registers[uint32(r)] = true; r == l.stamps() || r == l.flags() {
				findings.note(Clash{"register", uint32(r), "first-register"})
			}
		}
		for _, zone := range uses.Zones {
			if zones[uint32(zone)] = true; l.OwnsZone(zone) {
				findings.note(Clash{"conntrack zone", uint32(zone), "first-zone"})
			}
		}
		for _, id := range uses.Meters {
			// Each bridge has meter ids of its own.
			if _, inRange := l.slotOf(id); inRange && !b.pipeline.split {
				findings.note(Clash{"meter", id, "first-meter"})
			}
			meters[id] = true
		}
	}
	if len(findings.Clashes) > 0 {
		findings.Alternatives = map[string]uint32{}
		if first, found := highestFreeRun(tables, uint32(tableCount), 1, lastTable, 1); found {
			findings.Alternatives["first-table"] = first
		}
		if first, found := highestFreeRun(registers, 2, 0, 15, 2); found {
			findings.Alternatives["first-register"] = first
		}
		if first, found := FreeZones(zones); found {
			findings.Alternatives["first-zone"] = first
		}
	}
	return findings, meters
}

func (b *Bridge) inspectFirstTable(findings *Findings, f ofctl.Flow) {
	findings.CatchAll = findings.CatchAll || f.Match == ofctl.Match{}
	findings.Intercepts = findings.Intercepts || f.Priority == priorityResume && f.Match.Tracks()
	ether, port := f.Match.EthType(), f.Match.InPort()
	drops := f.Do == ofctl.Instructions{}
	if f.Priority < priorityEnter || drops || ether != 0 && ether != etherIPv4 && ether != etherIPv6 || port != 0 && b.byPort[port] == nil {
		return
	}
	var broad fields
	if ether != 0 {
		broad = append(broad, ofctl.EthType(ether))
	}
	if port != 0 {
		broad = append(broad, ofctl.InPort(port))
	}
	findings.Outranked, findings.Bypassed = true, findings.Bypassed || f.Match == ofctl.Matching(broad...)
}

// FreeZones finds a value of Layout.FirstZone whose range has none of the used zones.
func FreeZones(used map[uint32]bool) (first uint32, found bool) {
	return highestFreeRun(used, zoneCount, 2, 1<<16-1, 2)
}

// highestFreeRun looks from the top, because others number their things from the bottom.
func highestFreeRun(used map[uint32]bool, length, lowest, highest, alignment uint32) (first uint32, found bool) {
	free := uint32(0)
	for n := int64(highest); n >= int64(lowest); n-- {
		if free++; used[uint32(n)] {
			free = 0
		}
		if free >= length && uint32(n)%alignment == 0 {
			return uint32(n), true
		}
	}
	return 0, false
}
