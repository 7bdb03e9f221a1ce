package meter

import (
	"maps"
	"reflect"
	"testing"

	"github.com/smallfirst/smallfirst/ofctl"
)

func TestSplitBridgeTakesOverFromASingleOneAndSparesTheOwnersMeters(t *testing.T) {
	layout := DefaultLayout()
	fake, _ := busyBridge(t, false, 3)
	orphan := ofctl.Meter{ID: layout.meterID(firstPairSlot + 77), Rate: 1}
	unused, usedInRange := ofctl.Meter{ID: 5, Rate: 1}, ofctl.Meter{ID: layout.meterID(firstPairSlot + 78), Rate: 1}
	theirs := ofctl.Flow{Table: 1, Do: ofctl.Apply(ofctl.Metered(usedInRange.ID))}
	for _, m := range []ofctl.Meter{orphan, unused, usedInRange} {
		fake.enrolled.meters[m.ID] = m
	}
	fake.enrolled.flows[theirs.Key()] = theirs

	fake.metered = newFakeBridge()
	b, findings := fake.start(layout, testConfig(testGuest(1)))
	if want := map[uint32]ofctl.Meter{unused.ID: unused, usedInRange.ID: usedInRange}; !maps.Equal(fake.enrolled.meters, want) {
		t.Errorf("the enrolled bridge has meters %v; want the owner's, %v", fake.enrolled.meters, want)
	}
	if len(findings.Clashes) > 0 || len(b.Pairs()) != 3 {
		t.Errorf("%d pairs were taken over, with %+v", len(b.Pairs()), findings)
	}
	want, _ := busyBridge(t, true, 3)
	if want.enrolled.flows[theirs.Key()] = theirs; !maps.Equal(fake.enrolled.flows, want.enrolled.flows) || !reflect.DeepEqual(fake.metered, want.metered) {
		t.Error("the bridges differ from two that were split from the start")
	}
}

func TestSplitBridgeLeavesTheOwnersMeterInOurRange(t *testing.T) {
	fake, theirs := newFakeSwitch(t, true), ofctl.Meter{ID: DefaultLayout().FirstMeter, Rate: 1}
	fake.enrolled.meters[theirs.ID] = theirs
	b, findings := fake.start(DefaultLayout(), testConfig(testGuest(1)))
	b.Survey(epoch0, fake.contents())
	b.Configure(Config{})
	if fake.sync(b); len(findings.Clashes) > 0 || fake.enrolled.meters[theirs.ID] != theirs {
		t.Errorf("got %+v, and meters %v", findings, fake.enrolled.meters)
	}
}

func findingsOf(layout Layout, split bool, flows ...ofctl.Flow) Findings {
	b := NewBridge(layout)
	b.pipeline.split = split
	b.Configure(testConfig(testGuest(1)))
	var contents Contents
	for _, f := range flows {
		contents.Flows = append(contents.Flows, ofctl.FlowStats{Flow: f})
	}
	return b.Survey(epoch0, contents)
}

func TestAlternativesKeepClearOfAllTheOwnersFlows(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		layout := DefaultLayout()
		flows := []ofctl.Flow{
			{Table: 205, Do: ofctl.Apply(ofctl.Resubmit(245))},
			{Table: 1, Match: ofctl.Matching(ofctl.Register(15).Bits(1, 1)), Do: ofctl.Apply(ofctl.Set(ofctl.Register(12).Bits(1, 1)))},
			{Table: 2, Do: ofctl.Apply(ofctl.Zone(60_001).Lookup(3), ofctl.Zone(65_000).Lookup(3))},
		}
		found := findingsOf(layout, split, flows...)
		want := map[string]uint32{"first-table": 245 - uint32(tableCount), "first-register": 10, "first-zone": 65_000 - zoneCount}
		if len(found.Clashes) != 3 || !maps.Equal(found.Alternatives, want) {
			t.Fatalf("got %+v; want three clashes and %v", found, want)
		}
		layout.FirstTable, layout.FirstRegister, layout.FirstZone = uint8(want["first-table"]), uint8(want["first-register"]), uint16(want["first-zone"])
		if found := findingsOf(layout, split, flows...); layout.Validate() != nil || len(found.Clashes) > 0 {
			t.Errorf("the alternatives gave %v and %+v", layout.Validate(), found)
		}

		for r := range ofctl.Register(8) {
			flows = append(flows, ofctl.Flow{Match: ofctl.Matching((2 * r).Bits(1, 1))})
		}
		if first, offered := findingsOf(layout, split, flows...).Alternatives["first-register"]; offered {
			t.Errorf("register %d was offered, although one of every two is in use", first)
		}
	})
}

func TestFlowsAboveOursAreFound(t *testing.T) {
	ip, forward := ofctl.EthType(etherIPv4), ofctl.Apply(ofctl.Output(9))
	for name, c := range map[string]struct {
		flow                ofctl.Flow
		outranked, bypassed bool
	}{
		"below our hooks":  {flow: ofctl.Flow{Priority: 65533, Do: forward}},
		"in another table": {flow: ofctl.Flow{Table: 1, Priority: 65535, Do: forward}},
		"a drop":           {flow: ofctl.Flow{Priority: 65535}},
		"for ARP":          {flow: ofctl.Flow{Priority: 65535, Match: ofctl.Matching(ofctl.EthType(etherARP)), Do: forward}},
		"for the uplink":   {flow: ofctl.Flow{Priority: 65535, Match: ofctl.Matching(ofctl.InPort(9)), Do: forward}},
		"for one address":  {ofctl.Flow{Priority: 65535, Match: ofctl.Matching(ip, ofctl.IPDst(someAddresses[0])), Do: forward}, true, false},
		"for a guest's IP": {ofctl.Flow{Priority: 65534, Match: ofctl.Matching(ip, ofctl.InPort(1)), Do: forward}, true, true},
		"for everything":   {ofctl.Flow{Priority: 65535, Do: forward}, true, true},
	} {
		if got := findingsOf(DefaultLayout(), true, c.flow); got.Outranked != c.outranked || got.Bypassed != c.bypassed {
			t.Errorf("a flow %s gave %+v", name, got)
		}
	}
}
