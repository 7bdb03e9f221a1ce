package meter

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

type fataler interface{ Fatalf(string, ...any) }

// fakeBridge keeps flows and meters by Open vSwitch's rules, and forwards nothing.
type fakeBridge struct {
	flows  map[ofctl.FlowKey]ofctl.Flow
	meters map[uint32]ofctl.Meter
}

func newFakeBridge() *fakeBridge {
	return &fakeBridge{map[ofctl.FlowKey]ofctl.Flow{}, map[uint32]ofctl.Meter{}}
}

func (b *fakeBridge) contents() (c Contents) {
	for _, f := range b.flows {
		c.Flows = append(c.Flows, ofctl.FlowStats{Flow: f})
	}
	c.Meters = slices.Collect(maps.Values(b.meters))
	return c
}

func (b *fakeBridge) deleteMeter(id uint32) {
	delete(b.meters, id)
	maps.DeleteFunc(b.flows, func(_ ofctl.FlowKey, f ofctl.Flow) bool { return slices.Contains(f.Uses().Meters, id) })
}

// fakeSwitch is an enrolled bridge and the bridge with the meters, which is the same one unless they are split.
type fakeSwitch struct {
	t                 fataler
	enrolled, metered *fakeBridge
	room              int
	changes           int
}

func newFakeSwitch(t fataler, split bool) *fakeSwitch {
	s := &fakeSwitch{t: t, enrolled: newFakeBridge(), room: 1 << 20}
	if s.metered = s.enrolled; split {
		s.metered = newFakeBridge()
	}
	return s
}

// singleAndSplit runs a test for both kinds of bridge.
func singleAndSplit(t *testing.T, test func(t *testing.T, split bool)) {
	t.Run("single", func(t *testing.T) { test(t, false) })
	t.Run("split", func(t *testing.T) { test(t, true) })
}

func (s *fakeSwitch) split() bool { return s.metered != s.enrolled }

func (s *fakeSwitch) bridges() []*fakeBridge {
	return slices.Compact([]*fakeBridge{s.enrolled, s.metered})
}

// flows are those of both bridges.
func (s *fakeSwitch) flows() map[ofctl.FlowKey]ofctl.Flow {
	all := maps.Clone(s.enrolled.flows)
	maps.Copy(all, s.metered.flows)
	return all
}

func (s *fakeSwitch) bridgeWith(f ofctl.Flow) *fakeBridge {
	if s.metered.flows[f.Key()] == f {
		return s.metered
	}
	return s.enrolled
}

func (s *fakeSwitch) contents() Contents {
	c := s.enrolled.contents()
	if s.split() {
		c.MeterBridge = new(s.metered.contents())
	}
	return c
}

func (s *fakeSwitch) changeFlows(on *fakeBridge, remove, add []ofctl.Flow) {
	s.changes += len(remove) + len(add)
	for _, f := range remove {
		if on.flows[f.Key()].Cookie == f.Cookie {
			delete(on.flows, f.Key())
		}
	}
	for _, f := range add {
		// What goes to the controller always names a meter, so this rules that out too.
		for _, id := range f.Uses().Meters {
			if _, exists := on.meters[id]; !exists || on != s.metered {
				s.t.Fatalf("a flow in table %d names meter %d, which does not exist, or is not on the meter bridge", f.Table, id)
			}
		}
		on.flows[f.Key()] = f
	}
}

func (s *fakeSwitch) addMeters(b *Bridge) {
	changes := b.PlanMeters()
	s.changes += len(changes.Add) + len(changes.Modify)
	for _, m := range changes.Add {
		if _, exists := s.metered.meters[m.ID]; exists {
			s.t.Fatalf("meter %d was added twice", m.ID)
		}
		if len(s.metered.meters) < s.room {
			s.metered.meters[m.ID] = m
		} else {
			b.Refused(m.ID)
			b.NoRoom(m.ID)
		}
	}
	for _, m := range changes.Modify {
		if old, exists := s.metered.meters[m.ID]; !exists || old == m {
			s.t.Fatalf("meter %d was modified although it is missing or unchanged", m.ID)
		}
		s.metered.meters[m.ID] = m
	}
}

// sync does what the controller does.
func (s *fakeSwitch) sync(b *Bridge) {
	for !b.Settled() {
		s.changeFlows(s.enrolled, b.PlanUnhook(), nil)
		s.addMeters(b)
		plan := b.PlanFlows()
		metered := cmp.Or(plan.MeterBridge, &FlowPlan{})
		s.changeFlows(s.metered, metered.Remove, metered.Add)
		s.changeFlows(s.enrolled, plan.Remove, plan.Add)
		s.changes += len(plan.DeleteMeters) + len(metered.DeleteMeters)
		for _, id := range plan.DeleteMeters {
			s.enrolled.deleteMeter(id)
		}
		for _, id := range metered.DeleteMeters {
			s.metered.deleteMeter(id)
		}
	}
}

var epoch0 = time.Unix(1_000_000, 0)

func testGuest(number int) Guest {
	return Guest{
		Number: number, Identity: fmt.Sprint("interface", number), Port: uint32(number),
		Limits: policy.NewIntent(1, policy.Default(), nil, nil).ForHost("hv1", 0),
	}
}

func testConfig(guests ...Guest) Config {
	return Config{Tagging: Tagging{Enforce: true, SmallDSCP: 46, MeterPort: 99}, Guests: guests}
}

// start is a controller's first contact with the switch.
func (s *fakeSwitch) start(layout Layout, config Config) (*Bridge, Findings) {
	b := NewBridge(layout)
	if s.split() {
		b = NewSplitBridge(layout)
	}
	b.Configure(config)
	findings := b.Survey(epoch0, s.contents())
	if len(findings.Clashes) > 0 {
		b.Configure(Config{})
	}
	s.sync(b)
	return b, findings
}

func frameTo(source MAC, addr netip.Addr) []byte {
	frame := append(make([]byte, 6), source[:]...)
	if addr.Is4() {
		return slices.Concat(frame, []byte{0x08, 0x00}, make([]byte, 16), addr.AsSlice())
	}
	return slices.Concat(frame, []byte{0x86, 0xdd}, make([]byte, 24), addr.AsSlice())
}

// report is what the switch sends for a packet, with the stamp that its flows would give it.
func report(b *Bridge, port uint32, source MAC, addr netip.Addr, flags uint32) ofctl.PacketIn {
	var stamp uint32
	if g := b.byPort[port]; g != nil && g.byAddress[addr] != nil {
		stamp, flags = g.byAddress[addr].stamp(), flags|flagPaired
	}
	return ofctl.PacketIn{
		Metadata: ofctl.Matching(ofctl.InPort(port), b.pipeline.stamps().Bits(stamp, allBits), b.pipeline.flags().Bits(flags, allBits)),
		Head:     frameTo(source, addr),
	}
}
