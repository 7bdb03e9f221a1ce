//go:build integration

package openflow

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestOurFlowsMetersAndRowsAreRestored(t *testing.T) {
	s := scene.Steady(t)
	// Until it is mended, a re-check may ask for a meter that is gone.
	s.Expect("OFPMMFC_INVALID_METER")
	pair := s.AwaitPair(s.VM1, s.Far.IPv4, "")
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	want := holdings(s)

	s.Host.Ofctl("del-meter", pair.MeterBridge, fmt.Sprintf("meter=%d", pair.MeterID))
	awaitHoldings(s, "deleting a meter", want)
	s.Host.Ofctl("mod-meter", pair.MeterBridge, fmt.Sprintf("meter=%d,kbps,band=type=drop,rate=9999999", pair.MeterID))
	s.Host.Ofctl("mod-flows", "br0", "table=204,actions=set_queue:5")
	awaitHoldings(s, "editing a meter and flows", want)
	s.Host.Ofctl("del-flows", "br0", ourCookie)
	awaitHoldings(s, "deleting all of our flows", want)
	labtest.Delivered(t, quiet.Stop())
	s.AwaitProblem("fight")

	s.Host.Vsctl("clear", "port", "eth0", "qos", "--", "--all", "destroy", "qos", "--", "--all", "destroy", "queue")
	t.Logf("deleting the QoS rows: mended in %v", s.Eventually("the rows are back", func() error {
		return scene.Contains(s.Host.Vsctl("--if-exists", "list", "qos", "eth0"), "linux-htb")
	}))
	s.AwaitQueues("br0", "eth0")
	s.AssertTagging(s.VM1)
}

func TestControlRestoresTheMeterBridge(t *testing.T) {
	s := scene.Steady(t)
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	want := meterBridge(s).Flows()
	awaitFlows := func(after string) {
		took := s.Eventually("it has its flows after "+after, func() error { return scene.Same(meterBridge(s).Flows(), want) })
		t.Logf("%s: mended in %v", after, took.Round(time.Millisecond))
	}
	for _, damage := range [][]string{
		{"del-br", "sf-br0"}, {"del-port", "sf-br0-to"}, {"del-port", "sf-br0-in"}, {"del-fail-mode", "sf-br0"},
	} {
		before := s.Host.Vsctl("get", "bridge", "sf-br0", "_uuid")
		s.Host.Vsctl(damage...)
		s.Eventually("there is a new meter bridge", func() error {
			now, err := s.Host.Output("ovs-vsctl", "get", "bridge", "sf-br0", "_uuid", "datapath_id")
			return cmp.Or(err, scene.Lacks(now, before), scene.Lacks(now, "[]"))
		})
		awaitFlows(strings.Join(damage, " "))
	}
	meterBridge(s).AddFlows("actions=drop")
	awaitFlows("adding a flow to it")
	s.AssertTagging(s.VM1)
	labtest.Delivered(t, quiet.Stop())
}

// Nobody mends anything here, so each table stays away for as long as the test likes.
func TestNoMissingTableOrMeterDropsAPacket(t *testing.T) {
	s := scene.Steady(t)
	s.Controller.Kill()
	streams := []*lab.Stream{s.VM1.Stream(s.Far, s.Bulk(lab.UDP, 0)), s.Far.Stream(s.VM2, lab.Traffic{Protocol: lab.Ping, Interval: s.Refill() / 8, Window: 16})}
	pass := func() {
		s.Settle()
		labtest.Delivered(t, s.VM2.Send(s.Far, lab.Traffic{Count: 3}))
		s.Wire.Take()
	}
	for bridge, tables := range map[string][]int{"br0": {0, 200, 201, 202, 203, 204, 205, 206, 207, 209, 212, 213, 215, 216}, "sf-br0": {0, 208, 211}} {
		saved := filepath.Join(s.Dir("flows"), "flows")
		s.Check(os.WriteFile(saved, []byte(s.Host.Ofctl("--no-stats", "--no-names", "dump-flows", bridge)), 0o600))
		for _, table := range tables {
			s.Host.Ofctl("del-flows", bridge, fmt.Sprintf("table=%d,%s", table, ourCookie))
			pass()
			s.Host.Ofctl("--bundle", "add-flows", bridge, saved)
		}
	}
	for _, damage := range [][]string{{"ovs-ofctl", "-O", "OpenFlow15", "del-meters", "sf-br0"}, {"ovs-vsctl", "del-br", "sf-br0"}} {
		s.Host.Run(damage[0], damage[1:]...)
		pass()
		labtest.Delivered(t, s.VM2.Send(s.Far, s.Few(lab.UDP, false)))
		labtest.Tagged(t, s.Sent(s.VM2), large)
	}
	for _, stream := range streams {
		labtest.Delivered(t, stream.Stop())
	}
}

func TestReusedPortNumberInheritsNothing(t *testing.T) {
	s := scene.Steady(t)
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	old := s.VM1
	for _, controllerIsDown := range []bool{false, true} {
		s.Patch(map[string]any{"recheck_ms": 10_000})
		s.Eventually("the old guest is large", func() error {
			labtest.Delivered(t, old.Send(s.Far, s.Bulk(lab.UDP, 60)))
			return scene.Same(string(s.AwaitPair(old, s.Far.IPv4, "").Class), "large")
		})
		before := s.AwaitPair(old, s.Far.IPv4, policy.Large)
		if controllerIsDown {
			s.Controller.Kill()
		}
		old.Remove()
		next := s.Bridge.AddGuest("new"+old.Port, lab.OFPort(1))
		if controllerIsDown {
			s.RestartController()
		}
		s.Eventually("the old pair is gone", func() error { return scene.Lacks(s.Bridge.Flows(), before.Cookie) })
		s.AwaitGuest(next.Port)
		if after := s.Introduce(next, s.Far, false); after.Source != next.Port || after.MeterID == before.MeterID || after.OverPackets != 0 {
			t.Errorf("%+v has inherited from %+v", after, before)
		}
		old = next
	}
	labtest.Delivered(t, quiet.Stop())
}

func TestControlLeavesNothingBehindAsPortsComeAndGo(t *testing.T) {
	s := scene.Steady(t)
	rows := func() string {
		return fmt.Sprint(strings.Count(s.Host.Vsctl("list", "QoS", "--", "list", "Queue", "--", "list", "CT_Zone", "--", "list", "Controller", "--", "list", "Port"), "_uuid"))
	}
	want, wantRows := holdings(s), rows()
	for round := range 5 {
		guest := s.Bridge.AddGuest(fmt.Sprintf("guest%d", round))
		uplink := s.Bridge.AddUplinkTo(s.AddFabric(fmt.Sprintf("f%d", round)), fmt.Sprintf("up%d", round))
		s.Host.Vsctl("set", "interface", uplink.Name, "external_ids:smallfirst-role=uplink")
		passing := s.Host.AddBridge(fmt.Sprintf("br%d", round+1))
		passing.AddGuest(fmt.Sprintf("other%d", round))
		passing.AddUplink(fmt.Sprintf("out%d", round))
		passing.Enrol(s.Controller)
		s.AwaitGuest(guest.Port)
		s.Introduce(guest, s.Far, false)
		guest.Remove()
		s.Host.Vsctl("del-port", uplink.Name, "--", "del-br", passing.Name)
	}
	awaitHoldings(s, "ports have come and gone", want)
	s.Eventually("their rows are gone", func() error { return scene.Same(rows(), wantRows) })
}

// Only the userspace datapath can be filled in reasonable time.
func TestControlSurvivesAFullMeterTable(t *testing.T) {
	s := scene.Steady(t)
	s.Expect("OFPMMFC_OUT_OF_METERS", "OFPMMFC_INVALID_METER", "OFPMMFC_UNKNOWN")
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	// Another bridge of the same datapath takes all the room.
	release := fillMeters(s, s.Host.AddBridge("hog"))
	elsewhere := netip.MustParseAddr("198.51.100.9")
	s.Far.Claim(netip.PrefixFrom(elsewhere, 32))
	traffic := s.Few(lab.UDP, false)
	traffic.Address = elsewhere
	labtest.Delivered(t, s.VM1.Send(s.Far, traffic))
	s.AwaitProblem("meters_full")
	labtest.Tagged(t, s.Sent(s.VM1), small)
	s.AssertTagging(s.VM1)

	late := s.Bridge.AddGuest("late")
	s.AwaitGuest("late")
	traffic = s.Few(lab.UDP, false)
	traffic.DSCP = small
	labtest.Delivered(t, late.Send(s.Far, traffic))
	labtest.Tagged(t, s.Sent(late), large)

	release()
	s.AwaitHost("there is room again", func(h api.Host) bool { return len(h.Problems) == 0 })
	s.AssertTagging(late)
	labtest.Delivered(t, quiet.Stop())
}
