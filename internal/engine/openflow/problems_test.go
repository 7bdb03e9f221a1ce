package openflow_test

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

func do(command string) func(*host)            { return func(h *host) { h.Do(command) } }
func install(r fakeswitch.Release) func(*host) { return func(h *host) { h.Install(r) } }
func fault(f fakeswitch.Faults) func(*host)    { return func(h *host) { h.SetFaults(f) } }
func addFlow(f ofctl.Flow) func(*host)         { return func(h *host) { h.AddFlows(br0, f) } }
func deleteFlow(f ofctl.Flow) func(*host)      { return func(h *host) { h.DeleteFlows(br0, f) } }

func reboot(h *host) {
	h.SetFaults(fakeswitch.Faults{})
	h.Restart()
}

var (
	outranking   = ofctl.Flow{Priority: 65535, Match: ofctl.Matching(ofctl.EthType(0x0800), ofctl.IPDst(peer)), Do: ownFlow.Do}
	bypassing    = ofctl.Flow{Priority: 65535, Do: ownFlow.Do}
	intercepting = ofctl.Flow{Priority: 65535, Match: ofctl.Matching(ofctl.CtValid())}
)

func TestRemedyEndsItsProblem(t *testing.T) {
	heal := fault(fakeswitch.Faults{})
	for _, c := range []struct {
		code  string
		state status.BridgeState
		cause func(*host)
		// The remedy is run if it is a command. Otherwise it must have these words, and follow stands for it.
		words  string
		follow func(*host)
	}{
		{"too_old", status.BridgeRefused, install(fakeswitch.Release211()), "upgrade Open vSwitch to release 2.16", install(fakeswitch.Release31())},
		{"loose_meters", status.BridgeTagging, install(fakeswitch.Release215()), "upgrade Open vSwitch to release 2.16", install(fakeswitch.Release31())},
		{"no_timeouts", status.BridgeTagging, fault(fakeswitch.Faults{NoTimeouts: true}), "boot Linux 5.2", reboot},
		{"no_meters", status.BridgeRefused, fault(fakeswitch.Faults{NoMeters: true}), "use Linux 5.2", reboot},
		{"no_meter_bridge", status.BridgeConnecting, fault(fakeswitch.Faults{PatchError: "no room"}), "ovs-vswitchd.log", heal},
		{"not_connected", status.BridgeConnecting, fault(fakeswitch.Faults{Unreachable: []string{br0}}), "can reach that address", heal},
		{"meters_full", status.BridgeTagging, fault(fakeswitch.Faults{MeterLimit: 12}), "remove meters", heal},
		{"table_full", status.BridgeFailing, fault(fakeswitch.Faults{FlowLimit: 1}), "flow_tables:0", heal},
		{"outranked", status.BridgeTagging, addFlow(outranking), "priority 65533 or lower", deleteFlow(outranking)},
		{"outranked", status.BridgeFailing, addFlow(bypassing), "priority 65533 or lower", deleteFlow(bypassing)},
		{"clash", status.BridgeRefused, addFlow(intercepting), "priority 65533 or lower", deleteFlow(intercepting)},
		{code: "protocols", state: status.BridgeRefused, cause: do("set bridge br0 protocols=OpenFlow10")},
		{code: "hw_offload", state: status.BridgeRefused, cause: do("set open_vswitch . other_config:hw-offload=true")},
	} {
		t.Run(c.code, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				ctl, h := r.Prepare()
				c.cause(h)
				h.Connect(ctl.Manager)
				h.Settles(c.state, c.code)
				if c.state == status.BridgeRefused {
					r.Check(cmp.Or(holdsOnlyAController(h, meter.DefaultLayout().Ours()), equal("applied revision", h.Status().AppliedRevision, 0)))
				}
				if remedy := h.Problem(c.code).Remedy; c.follow == nil {
					h.Do(remedy)
				} else if c.follow(h); !strings.Contains(remedy, c.words) {
					t.Errorf("the remedy is %q", remedy)
				}
				h.Settles(status.BridgeTagging)
				h.Confirms(1)
				r.Check(equal("buckets", h.MetersAt(10_000), 2))
			})
		})
	}
}

func TestBridgeWithoutGuestsHasNothingToBypass(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.StartController("192.0.2.1", controller.Options{}), r.AddHost("hv1", 0)
		h.AddFlows(br0, bypassing)
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging)
		h.Do("add-port br0 tap1")
		h.Settles(status.BridgeFailing, "outranked")
	})
}

func TestClashMakesUsWithdrawUntilWeAreMoved(t *testing.T) {
	layout := meter.DefaultLayout()
	for name, cause := range map[string]func(*host){
		"table":    addFlow(ofctl.Flow{Table: layout.FirstTable}),
		"register": addFlow(ofctl.Flow{Match: ofctl.Matching(ofctl.Register(layout.FirstRegister).Bits(1, 1))}),
		"zone":     addFlow(ofctl.Flow{Do: ofctl.Apply(ofctl.Zone(layout.FirstZone).Lookup(1))}),
		"zone row": do("create ct_zone datapath . ct_zones:60100 external_ids:made-by=another"),
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Tagging()
				cause(h)
				r.Eventually(func() error { return holdsOnlyAController(h, layout.Ours()) })
				h.Settles(status.BridgeRefused, "clash")

				moved, remedy := layout, h.Problem("clash").Remedy
				flag, value, _ := strings.Cut(strings.TrimPrefix(remedy, "restart smallfirst serve with "), "=")
				_, err := fmt.Sscan(value, map[string]any{"--first-table": &moved.FirstTable, "--first-register": &moved.FirstRegister, "--first-zone": &moved.FirstZone}[flag])
				r.Check(err)
				c.Stop()
				r.StartController("192.0.2.1", controller.Options{Layout: moved})
				h.Settles(status.BridgeTagging)
			})
		})
	}
}

func TestBridgeThatCannotBeSharedIsToBeUnenrolled(t *testing.T) {
	for name, cause := range map[string]func(*host){
		"OVN": do("set open_vswitch . external_ids:ovn-remote=unix:sb external_ids:ovn-bridge=br0"),
		"no free register": func(h *host) {
			for r := range ofctl.Register(16) {
				h.AddFlows(br0, ofctl.Flow{Table: 200, Match: ofctl.Matching(r.Bits(1, 1))})
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Prepare()
				cause(h)
				h.Connect(c.Manager)
				h.Settles(status.BridgeRefused, "clash")
				h.Do(h.Problem("clash").Remedy)
				h.Settles(controllertest.Unlisted, "no_bridge")
				r.Check(equal("Controller rows", len(h.Database().Controllers), 0))
			})
		})
	}
}

func TestBridgeWithAControllerOfItsOwn(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		h.Do("create controller bridge br0 controller target=tcp:192.0.2.9:6653")
		h.Connect(c.Manager)
		h.Settles(status.BridgeFailing, "fail_open")

		theirs := r.Listen("192.0.2.9:6653")
		conn, err := theirs.Accept()
		r.Check(err)
		go func() { _, _ = io.Copy(io.Discard, conn) }()
		h.Settles(status.BridgeRefused, "table_miss")

		h.AddFlows(br0, ofctl.Flow{Do: ownFlow.Do})
		h.Settles(status.BridgeTagging)
		h.Confirms(r.SetMode(policy.Off))
		r.Check(equal("Controller rows", len(h.Database().Controllers), 1))
	})
}

func TestFlowsAreStrandedWithoutOpenFlow15(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		h.Do("set bridge br0 protocols=OpenFlow13")
		h.Settles(status.BridgeRefused, "protocols", "stranded")
		h.Do(h.Problem("stranded").Remedy)
		h.Settles(status.BridgeTagging)
	})
}

func TestReplacedQdiscIsNoticed(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		h.ReplaceQdisc(fakeswitch.Uplink)
		h.Settles(status.BridgeTagging, "queues_missing")
		r.Check(equal("queues", h.Status().Bridges[0].Uplinks[0].Queues, false))
		h.Do(h.Problem("queues_missing").Remedy)
		h.Settles(status.BridgeTagging)
		r.Check(equal("queues", h.Status().Bridges[0].Uplinks[0].Queues, true))
	})
}

func TestSchemaTellsTheReleaseOfADatabaseWithoutAVersion(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		older, newer := fakeswitch.Release31(), fakeswitch.Release35()
		older.Version, newer.Version = "", ""
		h.Install(older)
		h.Do("set interface eth0 link_speed=100000000000")
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging, "no_queues")
		h.Install(newer)
		h.Settles(status.BridgeTagging)
		r.Check(equal("uplink", h.Status().Bridges[0].Uplinks[0], status.Uplink{Name: "eth0", RateBps: 100 * policy.Gbit, Queues: true}))
	})
}

func TestGuestBeyondTheLimitIsReported(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.StartController("192.0.2.1", controller.Options{}), r.AddHost("hv1", meter.MaxGuests+1)
		// The database alone shows the problem, and programming so many guests would be slow.
		h.SetFaults(fakeswitch.Faults{Unreachable: []string{br0}})
		h.Connect(c.Manager)
		h.Becomes(status.BridgeConnecting, "too_many_guests")
		h.Do(h.Problem("too_many_guests").Remedy)
		h.Becomes(status.BridgeConnecting)
		r.Check(equal("guests", len(h.Status().Bridges[0].Guests), meter.MaxGuests))
	})
}

// countUnjudged has the switch count 50 of the first guest's packets under a cause.
func countUnjudged(t *testing.T, r *rig, h *host, cause meter.Cause) {
	const causeShift = 13
	layout := meter.DefaultLayout()
	counters := h.Flows(br0, layout.Unjudged())
	i := slices.IndexFunc(counters, func(f ofctl.Flow) bool {
		flags, _ := f.Match.Register(ofctl.Register(layout.FirstRegister + 1))
		return flags == uint32(layout.Zone(1))<<16|uint32(cause)<<causeShift
	})
	r.Check(h.Hit(t.Context(), br0, counters[i], 50))
}

func TestPacketsThatMetAnEmptyMeterBridgeAreNotBlamedOnTheGuest(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		h.Reload()
		r.Eventually(func() error { return equal("buckets", h.MetersAt(10_000), 2) })
		// The switch counts them late.
		time.Sleep(2500 * time.Millisecond)
		countUnjudged(t, r, h, meter.CauseNoEntry)
		r.Throughout(10*time.Second, func() error { return h.Is(status.BridgeTagging) })

		countUnjudged(t, r, h, meter.CauseNoEntry)
		h.Becomes(status.BridgeTagging, "untracked_packets")
	})
}

func TestPacketsWithoutAVerdictAreCountedAndExplained(t *testing.T) {
	const unparsed = meter.CauseUntrackable + 1
	for _, c := range []struct {
		cause        meter.Cause
		datapath     string
		code, remedy string
	}{
		{meter.CauseNoEntry, "system", "untracked_packets", "--zone-limit=262144"},
		{meter.CauseTCP, "system", "untracked_packets", "nf_conntrack_tcp_loose=1"},
		{meter.CauseTCP, "netdev", "untracked_packets", "ct-disable-tcp-seq-chk"},
		{meter.CauseUnasked, "system", "untracked_packets", "--vm tap1 --pin small"},
		{meter.CauseUntrackable, "system", "untracked_packets", "--vm tap1 --pin small"},
		{unparsed, "system", "unparsed_frames", "vlan-limit=2"},
	} {
		t.Run(c.remedy, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				ctl, h := r.Prepare()
				h.Do("set bridge br0 datapath_type=" + c.datapath)
				h.Connect(ctl.Manager)
				h.Becomes(status.BridgeTagging)
				countUnjudged(t, r, h, meter.CauseRoutine)
				r.Throughout(5*time.Second, func() error { return h.Is(status.BridgeTagging) })

				countUnjudged(t, r, h, c.cause)
				h.Becomes(status.BridgeTagging, c.code)
				guests := h.Status().Bridges[0].Guests
				r.Check(cmp.Or(
					equal("the sender's packets", guests[0].UntrackedPackets+guests[0].UnparsedPackets, 100),
					equal("its neighbour's", guests[1].UntrackedPackets+guests[1].UnparsedPackets, 0)))
				if remedy := h.Problem(c.code).Remedy; !strings.Contains(remedy, c.remedy) {
					t.Errorf("the remedy is %q", remedy)
				}
				h.Becomes(status.BridgeTagging)
			})
		})
	}
}
