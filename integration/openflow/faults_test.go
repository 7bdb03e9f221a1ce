//go:build integration

package openflow

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestRestartedControllerRewritesNothing(t *testing.T) {
	s := scene.Steady(t)
	s.Controller.Kill()
	killed := time.Now()
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 300)))
	unknown := s.Bulk(lab.UDP, 300)
	unknown.IPv6 = true
	labtest.Delivered(t, s.VM1.Send(s.Far, unknown))

	want := holdings(s)
	s.RestartController()
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Small)
	if quietFor := time.Since(killed); youngest(s) < quietFor-10*time.Millisecond || s.Metric("meter_changes")+s.Metric("flow_changes") != 0 {
		t.Errorf("the restart rewrote a flow or a meter %v ago", youngest(s))
	}
	s.Check(scene.Same(holdings(s), want))
}

func TestOpenVSwitchRestarts(t *testing.T) {
	s := scene.Steady(t)
	want, rows := holdings(s), s.Host.Vsctl("--columns=_uuid", "list", "QoS")
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	s.Host.OVSDB.Restart()
	s.Eventually("the host has dialled again", func() error {
		return scene.Count(make(lab.Packets, strings.Count(s.Controller.Log(), "bridge connected")), 2)
	})
	s.AwaitState(api.BridgeTagging)
	s.Check(scene.Same(holdings(s), want))
	labtest.Delivered(t, quiet.Stop())
	labtest.Tagged(t, s.Sent(s.VM2), small)

	// With no controller to be had, the bridge forwards all the same.
	s.Controller.Signal(syscall.SIGSTOP)
	s.Host.Vswitchd.Restart()
	s.Eventually("the bridge forwards", func() error {
		return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Count: 1, Linger: time.Second}))
	})
	quiet = s.VM2.Stream(s.Far, s.Quiet())
	s.Controller.Signal(syscall.SIGCONT)
	t.Logf("ovs-vswitchd had its flows back in %v", s.Eventually("the flows are back", func() error { return scene.Contains(s.Bridge.Flows(), "priority=65534") }))
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
	labtest.Delivered(t, quiet.Stop())
	s.Check(scene.Same(s.Host.Vsctl("--columns=_uuid", "list", "QoS"), rows))
}

// The kernel keeps a dead ovs-vswitchd's meters, and some releases then fail their probe for meters.
func TestRestartOverADatapathWithManyMeters(t *testing.T) {
	s := scene.Steady(t)
	addMeters(s, openflow(s, s.Bridge), 1, 1100)
	s.Host.Vswitchd.Restart()
	s.Eventually("the bridge forwards", func() error {
		return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Count: 1, Linger: time.Second}))
	})
	if features := s.Host.Ofctl("meter-features", "br0"); strings.Contains(features, "max_meter:0 ") {
		t.Log(s.AwaitProblem("no_meters").Message)
		s.AssertUntouched(s.VM1)
		return
	}
	s.AwaitGuest("vm1")
	s.AssertTagging(s.VM1)
}

func TestControlConnectionsAreCutAndStalled(t *testing.T) {
	s := scene.Steady(t)
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	pair := s.AwaitPair(s.VM1, s.Far.IPv4, "")

	s.Host.ManagementLink.Peer.SetUp(false)
	s.Controller.Call("PATCH", "/v1/policy", `{"burst_bytes": 20000}`)
	s.AwaitHost("the host is offline", func(h api.Host) bool { return !h.Connected })
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 200)))
	s.AssertBulk(s.Sent(s.VM1), 1.5)
	s.Host.ManagementLink.Peer.SetUp(true)
	s.AwaitHost("the host is back", func(h api.Host) bool { return h.Connected })
	t.Logf("caught up %v after reconnecting", s.Eventually("it has caught up", func() error { return scene.Contains(meterOf(s, pair), "burst_size=160") }))
	labtest.Delivered(t, quiet.Stop())

	// The switch applies a change only after the controller has given up on it.
	s.Host.Vswitchd.Signal(syscall.SIGSTOP)
	s.Controller.Call("PATCH", "/v1/policy", `{"small_dscp": 34}`)
	s.Eventually("the controller gives up", func() error {
		if host, err := s.Status(); err != nil || host.Bridges[0].State != api.BridgeConnecting {
			return fmt.Errorf("%+v, %w", host, err)
		}
		return nil
	})
	s.Controller.Call("PATCH", "/v1/policy", `{"small_dscp": 46, "burst_bytes": 30000}`)
	s.Host.Vswitchd.Signal(syscall.SIGCONT)
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
}
