package meter

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Contents is all that a bridge holds, ours or not.
type Contents struct {
	Flows  []ofctl.FlowStats
	Meters []ofctl.Meter
	// Samples are needed only for the first Survey, from the bridge that has the meters.
	Samples []ofctl.MeterStats
	// MeterBridge is what a split bridge's meter bridge holds, or nil if there is none yet.
	MeterBridge *Contents
}

// Findings are what a Survey has learned.
type Findings struct {
	// Drifted is set if the switch did not hold what we had put there.
	Drifted bool
	// Clashes are the bridge's own uses of what the Layout reserves.
	Clashes []Clash
	// Alternatives has, by Clash.Setting, a value that would keep clear of the bridge's own
	// flows, if there is one.
	Alternatives map[string]uint32
	// ForeignFlows counts the bridge's own flows.
	ForeignFlows int
	// CatchAll is set if one of the bridge's own flows in table 0 matches every packet.
	CatchAll bool
	// Outranked is set if one of those could forward IP packets before our hooks see them.
	Outranked bool
	// Bypassed is set if it would do so for all that a guest sends.
	Bypassed bool
	// Intercepts is set if one could even take a packet that carries our conntrack state.
	Intercepts bool
}

// Survey replaces what the switch is believed to hold with what it does hold, so that
// the next plans mend any difference. The first Survey also takes over the pairs of
// the configured guests, with their class and epoch, from an earlier controller.
func (b *Bridge) Survey(now time.Time, contents Contents) Findings {
	found := newInstalled()
	var foreign []ofctl.Flow
	for _, f := range contents.Flows {
		if b.pipeline.ownsFlow(f.Flow) {
			b.sortFlow(&found, f.Flow, false)
		} else {
			foreign = append(foreign, f.Flow)
		}
	}
	findings, theirMeters := b.inspect(foreign)
	samples := contents.Samples
	if b.pipeline.split {
		meterBridge := cmp.Or(contents.MeterBridge, &Contents{})
		b.sortMeterBridge(&found, *meterBridge)
		found.strays.DeleteMeters, samples = b.leftoverMeters(contents, theirMeters), meterBridge.Samples
	} else {
		b.sortMeters(&found, &findings, contents, theirMeters)
	}
	b.Count(contents.Flows)
	first := !b.surveyed
	b.noteExpiries(found)
	if !first && !found.hasStrays() && sameUnits(b.flows, found.flows) && sameUnits(b.meters, found.meters) {
		return findings
	}
	findings.Drifted, found.surveyed = !first, true
	b.installed = found
	if first {
		b.adopt(now)
		b.baseline(samples)
	}
	b.invalidate()
	b.touch(slices.Collect(maps.Keys(b.flows))...)
	b.touch(slices.Collect(maps.Keys(b.meters))...)
	return findings
}

func (b *Bridge) sortFlow(found *installed, f ofctl.Flow, onMeterBridge bool) {
	switch unit, fits := b.slotOf(uint32(f.Cookie)); {
	case fits && b.pipeline.ownsFlow(f) && b.pipeline.onMeterBridge(f) == onMeterBridge:
		if found.flows[unit] == nil {
			found.flows[unit] = make([]ofctl.Flow, 0, len(b.flows[unit]))
		}
		found.flows[unit] = append(found.flows[unit], f)
	case onMeterBridge:
		found.meterBridgeStrays.Remove = append(found.meterBridgeStrays.Remove, f)
	default:
		found.strays.Remove = append(found.strays.Remove, f)
	}
}

// sortMeterBridge takes all that it holds for ours, since the bridge is.
func (b *Bridge) sortMeterBridge(found *installed, contents Contents) {
	for _, f := range contents.Flows {
		b.sortFlow(found, f.Flow, true)
	}
	for _, m := range contents.Meters {
		if s, inRange := b.slotOf(m.ID); inRange {
			found.meters[unitOfMeter(s)] = append(found.meters[unitOfMeter(s)], m)
		} else {
			found.meterBridgeStrays.DeleteMeters = append(found.meterBridgeStrays.DeleteMeters, m.ID)
		}
	}
}

// noteExpiries does not wait to be told. The switch hides an expired flow some time
// before it says so, and a busy connection may lose that event.
func (b *Bridge) noteExpiries(found installed) {
	for unit, believed := range b.flows {
		flows := found.flows[unit]
		if len(flows) == len(believed)-1 && len(found.meters[unit]) > 0 && slices.ContainsFunc(believed, expires) && !slices.ContainsFunc(flows, expires) {
			b.expire(unit)
		}
	}
}

func sameUnits[T comparable](believed, found map[slot][]T) bool {
	const shortUnit = 64 // up to here, searching is quicker than hashing
	return maps.EqualFunc(believed, found, func(x, y []T) bool {
		if len(x) != len(y) {
			return false
		}
		if len(x) <= shortUnit {
			return !slices.ContainsFunc(y, func(item T) bool { return !slices.Contains(x, item) })
		}
		members := make(map[T]bool, len(x))
		for _, item := range x {
			members[item] = true
		}
		return !slices.ContainsFunc(y, func(item T) bool { return !members[item] })
	})
}
