package meter

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

type fataler interface{ Fatalf(string, ...any) }

// fakeSwitch keeps flows and meters by Open vSwitch's rules, and forwards nothing.
type fakeSwitch struct {
	t       fataler
	flows   map[ofctl.FlowKey]ofctl.Flow
	meters  map[uint32]ofctl.Meter
	room    int
	changes int
}

func newFakeSwitch(t fataler) *fakeSwitch {
	return &fakeSwitch{t: t, flows: map[ofctl.FlowKey]ofctl.Flow{}, meters: map[uint32]ofctl.Meter{}, room: 1 << 20}
}

func (s *fakeSwitch) contents() (c Contents) {
	for _, f := range s.flows {
		c.Flows = append(c.Flows, ofctl.FlowStats{Flow: f})
	}
	c.Meters = slices.Collect(maps.Values(s.meters))
	return c
}

func (s *fakeSwitch) deleteMeter(id uint32) {
	delete(s.meters, id)
	maps.DeleteFunc(s.flows, func(_ ofctl.FlowKey, f ofctl.Flow) bool { return slices.Contains(f.Uses().Meters, id) })
}

func (s *fakeSwitch) changeFlows(remove, add []ofctl.Flow) {
	s.changes += len(remove) + len(add)
	for _, f := range remove {
		if s.flows[f.Key()].Cookie == f.Cookie {
			delete(s.flows, f.Key())
		}
	}
	for _, f := range add {
		for _, id := range f.Uses().Meters {
			if _, exists := s.meters[id]; !exists {
				s.t.Fatalf("a flow in table %d names meter %d, which does not exist", f.Table, id)
			}
		}
		s.flows[f.Key()] = f
	}
}

func (s *fakeSwitch) addMeters(b *Bridge) {
	changes := b.PlanMeters()
	s.changes += len(changes.Add) + len(changes.Modify)
	for _, m := range changes.Add {
		if _, exists := s.meters[m.ID]; exists {
			s.t.Fatalf("meter %d was added twice", m.ID)
		}
		if len(s.meters) < s.room {
			s.meters[m.ID] = m
		} else {
			b.Refused(m.ID)
			b.NoRoom(m.ID)
		}
	}
	for _, m := range changes.Modify {
		if old, exists := s.meters[m.ID]; !exists || old == m {
			s.t.Fatalf("meter %d was modified although it is missing or unchanged", m.ID)
		}
		s.meters[m.ID] = m
	}
}

// sync does what the controller does.
func (s *fakeSwitch) sync(b *Bridge) {
	for !b.Settled() {
		s.changeFlows(b.PlanUnhook(), nil)
		s.addMeters(b)
		plan := b.PlanFlows()
		s.changeFlows(plan.Remove, plan.Add)
		s.changes += len(plan.DeleteMeters)
		for _, id := range plan.DeleteMeters {
			s.deleteMeter(id)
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
	return Config{Tagging: Tagging{Enforce: true, SmallDSCP: 46}, Guests: guests}
}

// start is a controller's first contact with the switch.
func (s *fakeSwitch) start(layout Layout, config Config) (*Bridge, Findings) {
	b := NewBridge(layout)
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
