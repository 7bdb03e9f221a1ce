package meter

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/flowset"
	"github.com/smallfirst/smallfirst/ofctl"
)

type units map[slot]struct{}

func (u units) add(slots ...slot) {
	for _, s := range slots {
		u[s] = struct{}{}
	}
}

// installed is what the switch is known to hold of ours, and which units may differ from it.
type installed struct {
	flows                   map[slot][]ofctl.Flow
	meters                  map[slot][]ofctl.Meter
	staleFlows, staleMeters units
	// fresh holds the units whose meters were just added. A flow that sends to the
	// controller survives its meter's deletion, but must be written again to use the new one.
	fresh units
	// strays are flows and meters of ours that fit no unit, as after a change of Layout,
	// or that are on the wrong bridge, as where the first release left them.
	strays, meterBridgeStrays FlowPlan
	surveyed                  bool
}

func newInstalled() installed {
	return installed{
		flows: map[slot][]ofctl.Flow{}, meters: map[slot][]ofctl.Meter{},
		staleFlows: units{}, staleMeters: units{}, fresh: units{},
	}
}

func (b *Bridge) touch(slots ...slot) {
	b.staleFlows.add(slots...)
	b.staleMeters.add(slots...)
}

func (b *Bridge) invalidate() { b.touch(b.units()...) }

func record[T any](byUnit map[slot][]T, unit slot, items []T) {
	if len(items) == 0 {
		delete(byUnit, unit)
	} else {
		byUnit[unit] = items
	}
}

// Settled tells whether the switch is known to hold all that it should.
func (b *Bridge) Settled() bool {
	return len(b.staleFlows)+len(b.staleMeters) == 0 && !b.hasStrays()
}

func (i installed) hasStrays() bool {
	return len(i.strays.Remove)+len(i.strays.DeleteMeters)+len(i.meterBridgeStrays.Remove)+len(i.meterBridgeStrays.DeleteMeters) > 0
}

// FlowCount is how many flows of ours the switch should be found to hold, on the meter bridge too.
func (b *Bridge) FlowCount() (count int) {
	for _, flows := range b.flows {
		count += len(flows)
	}
	return count + len(b.strays.Remove) + len(b.meterBridgeStrays.Remove)
}

// PlanMeters is the first of the two steps that bring the switch up to date: meters
// go in before the flows that name them. An unchanged meter is left alone, because
// modifying one refills it. Plans are taken as carried out; after a failure, Survey.
func (b *Bridge) PlanMeters() (changes ofctl.MeterChanges) {
	// In order, so that the claim comes first.
	for _, unit := range slices.Sorted(maps.Keys(b.staleMeters)) {
		have, want := b.meters[unit], b.desiredMeters(unit)
		for _, m := range want {
			switch i := indexOfMeter(have, m.ID); {
			case i < 0:
				changes.Add = append(changes.Add, m)
				b.fresh.add(unit)
				b.staleFlows.add(unit)
				have = append(have, m)
			case have[i] != m:
				changes.Modify = append(changes.Modify, m)
				have[i] = m
			default:
				continue
			}
			if p := b.pairs[unit]; p != nil {
				p.drops = 0
			}
		}
		record(b.meters, unit, have)
	}
	return changes
}

// Refused is for a meter that PlanMeters added and the switch did not.
func (b *Bridge) Refused(meterID uint32) {
	s, _ := b.slotOf(meterID)
	unit := unitOfMeter(s)
	record(b.meters, unit, slices.DeleteFunc(b.meters[unit], func(m ofctl.Meter) bool { return m.ID == meterID }))
}

func indexOfMeter(meters []ofctl.Meter, id uint32) int {
	return slices.IndexFunc(meters, func(m ofctl.Meter) bool { return m.ID == id })
}

// FlowPlan is the second step: flows change at once, and then meters can go.
type FlowPlan struct {
	Remove, Add  []ofctl.Flow
	DeleteMeters []uint32
	// MeterBridge is a split bridge's plan for its meter bridge. Its flows change before
	// these, so that no copy comes too early, and its meters go after them.
	MeterBridge *FlowPlan
}

// PlanFlows follows PlanMeters.
func (b *Bridge) PlanFlows() FlowPlan {
	plan := b.strays
	withMeters := &plan
	if b.pipeline.split {
		plan.MeterBridge = new(b.meterBridgeStrays)
		withMeters = plan.MeterBridge
	}
	planFor := func(f ofctl.Flow) *FlowPlan {
		if b.pipeline.onMeterBridge(f) {
			return withMeters
		}
		return &plan
	}
	for unit := range b.staleFlows {
		want := b.desiredFlows(unit)
		remove, add := flowset.Diff(b.flows[unit], want)
		if _, rewrite := b.fresh[unit]; rewrite {
			unchanged := slices.DeleteFunc(slices.Clone(want), func(f ofctl.Flow) bool { return slices.Contains(add, f) || planFor(f) != withMeters })
			add = append(add, unchanged...)
		}
		for _, f := range remove {
			planFor(f).Remove = append(planFor(f).Remove, f)
		}
		for _, f := range add {
			planFor(f).Add = append(planFor(f).Add, f)
		}
		record(b.flows, unit, want)
	}
	for _, unit := range slices.Backward(slices.Sorted(maps.Keys(b.staleMeters))) {
		want := b.desiredMeters(unit)
		for _, m := range slices.Backward(b.meters[unit]) {
			if indexOfMeter(want, m.ID) < 0 {
				withMeters.DeleteMeters = append(withMeters.DeleteMeters, m.ID)
			}
		}
		record(b.meters, unit, want)
	}
	b.staleFlows, b.staleMeters, b.fresh, b.strays, b.meterBridgeStrays = units{}, units{}, units{}, FlowPlan{}, FlowPlan{}
	return plan
}

// PlanUnhook comes before both steps, and is empty unless all of our flows are about
// to go. It takes away the hook by which packets enter. The caller should then let packets
// that are inside the pipeline get out: they would carry our conntrack state into
// the bridge's own firewall.
func (b *Bridge) PlanUnhook() (remove []ofctl.Flow) {
	if len(b.guests) > 0 {
		return nil
	}
	for unit, flows := range b.flows {
		record(b.flows, unit, slices.DeleteFunc(flows, func(f ofctl.Flow) bool {
			isHook := f.Table == 0 && f.Priority == priorityEnter
			if isHook {
				remove = append(remove, f)
			}
			return isHook
		}))
	}
	return remove
}
