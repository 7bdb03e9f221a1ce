//go:build integration

package openflow

import (
	"errors"
	"fmt"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

// addFirewall leaves a bridge that forwards nothing without its own flows, and returns them.
func addFirewall(s *scene.Scene) string {
	s.Host.Vsctl("set-fail-mode", "br0", "secure")
	s.Host.Ofctl("add-group", "br0", "group_id=1,type=indirect,bucket=actions=normal")
	s.Bridge.AddFlows("priority=9,udp,tp_dst=666,actions=drop", "priority=5,actions=goto_table:1", "table=1,actions=group:1")
	return theirFlows(s)
}

func assertFirewall(s *scene.Scene, flows string) {
	s.T.Helper()
	s.Check(scene.Same(theirFlows(s), flows))
	s.Eventually("the bridge forwards", func() error { return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Count: 1, Linger: time.Second})) })
	if s.VM1.Send(s.Far, lab.Traffic{Port: 666, Count: 3, Linger: 300 * time.Millisecond}).Received > 0 {
		s.T.Error("the firewall let a packet through")
	}
}

// assertShortLived shows that the zones have their timeouts. Without them an entry lasts 30 s or more.
func assertShortLived(s *scene.Scene) {
	s.T.Helper()
	s.Eventually("a new entry is listed", func() error {
		port := 2000 + s.Next("port")
		s.Blast(s.VM1, s.Rate, 1, func(int) []byte { return s.Packet(s.VM1).UDP(port, 7, 10) })
		entry := regexp.MustCompile(fmt.Sprintf(`sport=%d,dport=7\).*timeout=(\d+)`, port)).FindStringSubmatch(s.Host.Appctl("dpctl/dump-conntrack", "-s"))
		if entry == nil {
			return errors.New("it has gone already")
		}
		if len(entry[1]) > 1 {
			s.T.Errorf("an entry will last long: %s", entry[0])
		}
		return nil
	})
}

// reloading allows for the script's failure to restore the meter bridge.
func reloading(s *scene.Scene) *scene.Scene {
	s.Expect("sf-br0<->unix")
	return s
}

func awaitMeters(s *scene.Scene, after string, state api.BridgeState) {
	took := s.Eventually("the meter bridge has its flows", func() error { return scene.Contains(meterBridge(s).Flows(), "meter:") })
	s.T.Logf("%s: classifying again after %v", after, took.Round(time.Millisecond))
	s.AwaitState(state)
	s.AwaitGuest("vm1")
}

func TestReloadKeepsTheBridgesOwnFlows(t *testing.T) {
	s := reloading(scene.Cabled(t))
	flows := addFirewall(s)
	s.Enrol()
	s.Patch(map[string]any{"idle_ms": 600_000})
	s.AssertTagging(s.VM1)
	assertShortLived(s)

	s.Host.Reload()
	assertFirewall(s, flows)
	awaitMeters(s, "a reload", api.BridgeTagging)
	s.AssertTagging(s.VM1)
	assertShortLived(s)

	// Until the controller is back, all arrives, and no guest's own tag does.
	s.Controller.Signal(syscall.SIGSTOP)
	s.Host.Reload()
	assertFirewall(s, flows)
	s.Wire.Take()
	claiming := s.Bulk(lab.UDP, 100)
	claiming.DSCP = small
	labtest.Delivered(t, s.VM1.Send(s.Far, claiming))
	labtest.Tagged(t, s.Sent(s.VM1), large)
	s.Controller.Signal(syscall.SIGCONT)
	awaitMeters(s, "a reload with the controller away", api.BridgeTagging)
	s.AssertTagging(s.VM1)
	if host, err := s.Status(); err != nil || len(host.Problems) > 0 {
		t.Errorf("the reload has left %+v, %v", host.Problems, err)
	}

	s.Patch(map[string]any{"mode": "observe"})
	s.Host.Reload()
	assertFirewall(s, flows)
	awaitMeters(s, "a reload while observing", api.BridgeObserving)
	s.AssertUntouched(s.VM1)
}

func TestControlUpgradeOfOpenVSwitchKeepsTheBridgesOwnFlows(t *testing.T) {
	s := reloading(scene.Cabled(t))
	flows := addFirewall(s)
	// ovs-save speaks the last protocol of a list, and OpenFlow 1.4 without one.
	s.Host.Vsctl("set", "bridge", "br0", "protocols=OpenFlow10,OpenFlow13,OpenFlow15")
	s.Enrol()
	s.AssertTagging(s.VM1)
	s.Host.Upgrade(ovs.Debian13)
	assertFirewall(s, flows)
	awaitMeters(s, "an upgrade", api.BridgeTagging)
	s.AssertTagging(s.VM1)
	assertShortLived(s)
}

func TestHostOfTheFirstReleaseIsTakenOverInPlace(t *testing.T) {
	s := reloading(scene.FirstRelease(t))
	flows := addFirewall(s)
	s.Host.Ofctl("add-meter", "br0", "meter=7,kbps,band=type=drop,rate=5")
	theirMeters, before := s.Bridge.Meters(), s.Footprint()
	s.Enrol()
	s.Patch(map[string]any{"idle_ms": 600_000})
	s.AwaitQueues("br0", "eth0")
	pair := s.Introduce(s.VM2, s.Far, false)
	s.Introduce(s.VM1, s.Far, false)
	pings := s.Quiet()
	pings.Protocol = lab.Ping
	streams := []*lab.Stream{s.VM1.Stream(s.Far, s.Bulk(lab.UDP, 0)), s.VM2.Stream(s.Far, s.Quiet()), s.Far.Stream(s.VM1, pings)}
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	qos := s.Host.Vsctl("--columns=_uuid", "list", "QoS")

	s.Controller.RestartWith(s.Binary("smallfirst"))
	took := s.Eventually("the old meters have gone", func() error { return scene.Same(s.Bridge.Meters(), theirMeters) })
	t.Logf("taken over %v after the controller was ready", took.Round(time.Millisecond))
	s.AwaitState(api.BridgeTagging)
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	for _, stream := range streams {
		labtest.Delivered(t, stream.Stop())
	}
	packets := s.Wire.Take()
	labtest.Tagged(t, packets.From(s.VM2), small)
	s.AssertBulk(packets.From(s.VM1), 2.5)
	if now := s.AwaitPair(s.VM2, s.Far.IPv4, policy.Small); now.Cookie != pair.Cookie {
		t.Errorf("%+v has become %+v", pair, now)
	}
	s.Check(scene.Same(s.Host.Vsctl("--columns=_uuid", "list", "QoS"), qos))
	s.Check(scene.Lacks(s.Bridge.Flows(), "meter"))
	s.Check(scene.Contains(s.Host.Vsctl("list", "manager"), "out-of-band"))
	assertShortLived(s)
	assertFirewall(s, flows)

	s.Unenrol()
	s.AwaitFootprint(before)
}

func TestControlAgentThatRewritesAPortsFlowsCostsNoTag(t *testing.T) {
	s := scene.Steady(t)
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	for i := range 8 {
		guest := s.Bridge.AddGuest(fmt.Sprint("new", i))
		s.AwaitGuest(guest.Port)
		want := holdings(s)
		s.Host.Ofctl("del-flows", "br0", "in_port="+guest.Port)
		s.Host.Ofctl("mod-flows", "br0", "in_port=vm2,actions=drop")
		s.Check(scene.Same(holdings(s), want))
	}
	labtest.Delivered(t, quiet.Stop())
	labtest.Tagged(t, s.Sent(s.VM2), small)

	// A script that writes all of the bridge's flows anew, as each VM starts, is no fight either.
	for i := range 4 {
		guest := s.Bridge.AddGuest(fmt.Sprint("late", i))
		s.AwaitGuest(guest.Port)
		s.Host.Run("sh", "-c", "echo priority=0,actions=normal | ovs-ofctl replace-flows br0 -")
		s.Eventually("our flows are back", func() error { return scene.Contains(s.Bridge.Flows(), "priority=65534") })
	}
	if host := s.AwaitState(api.BridgeTagging); len(host.Problems) > 0 {
		t.Errorf("the problems are %+v", host.Problems)
	}
}
