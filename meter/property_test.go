package meter

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

func TestMain(m *testing.M) {
	// A default only: -rapid.seed on the command line explores further.
	_ = flag.Set("rapid.seed", "1")
	os.Exit(m.Run())
}

// world is a bridge, its switch, and the things that happen to them.
type world struct {
	layout Layout
	fake   *fakeSwitch
	bridge *Bridge
	config Config
	now    time.Time
	drops  uint64
}

var someAddresses = []netip.Addr{
	netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3"),
	netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2"),
}

func (w *world) reconfigure(t *rapid.T) {
	config := Config{Tagging: Tagging{
		Enforce: rapid.Bool().Draw(t, "enforce"), SmallDSCP: rapid.SampledFrom([]uint8{46, 34}).Draw(t, "dscp"), Userspace: w.config.Userspace,
		MeterPort: rapid.SampledFrom([]uint32{99, 99, 98}).Draw(t, "patch port"),
	}}
	ports := rapid.SampledFrom([][]uint32{{1, 2, 3}, {1, 2, 3}, {2, 1, 3}}).Draw(t, "ports")
	for number := 1; number <= 3; number++ {
		if rapid.IntRange(0, 4).Draw(t, "absent") == 4 {
			continue
		}
		g := testGuest(number)
		g.Port = ports[number-1]
		g.Identity += rapid.SampledFrom([]string{"", "", "", "b"}).Draw(t, "identity")
		g.Limits.Rate = rapid.SampledFrom([]policy.Rate{10 * policy.Mbit, 10 * policy.Kbit}).Draw(t, "rate")
		g.Limits.Pin = rapid.SampledFrom([]policy.Class{"", "", "", policy.Small, policy.Large}).Draw(t, "pin")
		g.MAC[5] = rapid.ByteRange(0, 2).Draw(t, "mac")
		config.Guests = append(config.Guests, g)
	}
	grouped := rapid.SliceOfDistinct(rapid.SampledFrom(someAddresses), rapid.ID).Draw(t, "one VM's addresses")
	config.Resolve = func(string, netip.Addr) Destination { return Destination{VM: "vm", Addresses: grouped} }
	w.config = config
	w.bridge.Configure(config)
}

func (w *world) packet(t *rapid.T) {
	w.bridge.Notice(w.now, report(w.bridge, rapid.Uint32Range(1, 4).Draw(t, "port"), MAC{5: rapid.ByteRange(1, 7).Draw(t, "source")},
		rapid.SampledFrom(someAddresses).Draw(t, "destination"), rapid.SampledFrom([]uint32{0, flagDry}).Draw(t, "flags")))
}

func (w *world) recheck(t *rapid.T) {
	w.now = w.now.Add(rapid.SampledFrom([]time.Duration{100 * time.Millisecond, time.Minute}).Draw(t, "wait"))
	w.drops += rapid.Uint64Range(0, 1).Draw(t, "drops")
	due := w.bridge.Due(w.now)
	var samples []ofctl.MeterStats
	for _, id := range due {
		samples = append(samples, ofctl.MeterStats{ID: id, DroppedPackets: w.drops})
	}
	w.bridge.Recheck(w.now, due, samples)
}

func (w *world) someFlow(t *rapid.T, fits func(ofctl.Flow) bool) ofctl.Flow {
	flows := slices.DeleteFunc(slices.Collect(maps.Values(w.fake.flows())), func(f ofctl.Flow) bool { return !fits(f) })
	if len(flows) == 0 {
		t.Skip()
	}
	slices.SortFunc(flows, func(x, y ofctl.Flow) int {
		if order := cmp.Or(cmp.Compare(x.Cookie, y.Cookie), cmp.Compare(x.Table, y.Table), cmp.Compare(x.Priority, y.Priority)); order != 0 {
			return order
		}
		return cmp.Compare(fmt.Sprint(x.Match), fmt.Sprint(y.Match))
	})
	return flows[rapid.IntRange(0, len(flows)-1).Draw(t, "flow")]
}

func (w *world) expire(t *rapid.T) {
	w.fake.sync(w.bridge)
	f := w.someFlow(t, expires)
	delete(w.fake.bridgeWith(f).flows, f.Key())
	if rapid.Bool().Draw(t, "told") {
		w.bridge.Notice(w.now, ofctl.FlowExpired{Cookie: f.Cookie})
	} else if w.bridge.Survey(w.now, w.fake.contents()).Drifted {
		t.Fatal("an expiry was taken for drift")
	}
}

func (w *world) tamper(t *rapid.T) {
	// A missing flow with a timeout is taken to have expired.
	f := w.someFlow(t, func(f ofctl.Flow) bool { return f.IdleSeconds == 0 })
	switch meters := f.Uses().Meters; rapid.IntRange(0, 2).Draw(t, "how") {
	case 0:
		on := w.fake.bridgeWith(f)
		f.Do = ofctl.Apply(ofctl.SetQueue(9))
		on.flows[f.Key()] = f
	case 1:
		if len(meters) > 0 {
			w.fake.metered.deleteMeter(meters[0])
		}
		fallthrough
	default:
		delete(w.fake.bridgeWith(f).flows, f.Key())
	}
	if !w.bridge.Survey(w.now, w.fake.contents()).Drifted {
		t.Fatalf("a change to a flow in table %d went unnoticed", f.Table)
	}
}

func (w *world) crowd(t *rapid.T) {
	w.fake.room = rapid.SampledFrom([]int{1, 9, 15, 1 << 20, 1 << 20}).Draw(t, "room")
	w.bridge.Retry()
}

// crash ends a controller between the two steps of a change.
func (w *world) crash(t *rapid.T) {
	w.fake.addMeters(w.bridge)
	w.restart(t)
}

func (w *world) restart(t *rapid.T) {
	var findings Findings
	if w.bridge, findings = w.fake.start(w.layout, w.config); len(findings.Clashes) > 0 {
		t.Fatalf("we clash with ourselves: %v", findings.Clashes)
	}
}

// check compares the switch, which has had every change one by one, with the whole computed afresh.
func (w *world) check(t *rapid.T) {
	w.fake.sync(w.bridge)
	flows, meters := map[ofctl.FlowKey]ofctl.Flow{}, map[uint32]ofctl.Meter{}
	for _, unit := range w.bridge.units() {
		for _, f := range w.bridge.desiredFlows(unit) {
			if _, twice := flows[f.Key()]; twice {
				t.Fatalf("two flows in table %d have one match", f.Table)
			}
			flows[f.Key()] = f
		}
		for _, m := range w.bridge.desiredMeters(unit) {
			if _, twice := meters[m.ID]; twice {
				t.Fatalf("meter %d has two users", m.ID)
			}
			meters[m.ID] = m
		}
	}
	if !maps.Equal(flows, w.fake.flows()) || !maps.Equal(meters, w.fake.metered.meters) || w.bridge.FlowCount() != len(flows) {
		t.Fatalf("the switch has %d flows and %d meters, which differ from the %d and %d computed afresh", len(w.fake.flows()), len(w.fake.metered.meters), len(flows), len(meters))
	}
	w.checkTables(t)
	if w.bridge.Survey(w.now, w.fake.contents()).Drifted {
		t.Fatal("a survey found drift where there is none")
	}
}

// checkTables finds a flow that calls a table whose flows are on the other bridge.
func (w *world) checkTables(t *rapid.T) {
	homes := map[uint8]*fakeBridge{}
	for _, on := range w.fake.bridges() {
		for _, f := range on.flows {
			for _, table := range f.Uses().Tables {
				if table != 0 && cmp.Or(homes[table], on) != on {
					t.Fatalf("both bridges name table %d", table)
				}
				homes[table] = on
			}
		}
	}
}

// reload empties the meter bridge, as ovs-save does.
func (w *world) reload(t *rapid.T) {
	if !w.fake.split() {
		t.Skip()
	}
	w.fake.metered = newFakeBridge()
	w.restart(t)
}

func TestAnyHistoryLeavesWhatWouldBeComputedAfresh(t *testing.T) {
	singleAndSplit(t, checkHistories)
}

func checkHistories(t *testing.T, split bool) {
	rapid.Check(t, func(t *rapid.T) {
		w := &world{layout: DefaultLayout(), fake: newFakeSwitch(t, split), now: epoch0, config: testConfig(testGuest(1), testGuest(2))}
		w.layout.MaxPairsPerSource, w.config.Userspace = 3, rapid.Bool().Draw(t, "userspace")
		w.restart(t)
		t.Repeat(map[string]func(*rapid.T){
			"reconfigure": w.reconfigure, "packet": w.packet, "another packet": w.packet, "a third packet": w.packet,
			"recheck": w.recheck, "expire": w.expire, "tamper": w.tamper, "crowd": w.crowd, "crash": w.crash, "reload": w.reload, "sync": w.check,
		})
		w.check(t)
		w.bridge.Configure(Config{})
		if w.fake.sync(w.bridge); len(w.fake.flows())+len(w.fake.metered.meters) > 0 {
			t.Fatalf("%d flows and %d meters were left behind", len(w.fake.flows()), len(w.fake.metered.meters))
		}
	})
}
