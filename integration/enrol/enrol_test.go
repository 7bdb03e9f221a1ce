//go:build integration

// Package enrol_test runs smallfirst enrol and smallfirst leave on real Open vSwitch.
package enrol_test

import (
	"errors"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// inUse gives the host a manager, flows and a meter of its own.
func inUse(s *scene.Scene) *scene.Scene {
	s.Host.Vsctl("--no-wait", "set-manager", "ptcp:6641:127.0.0.1")
	s.Host.Ofctl("add-meter", "br0", "meter=7,kbps,band=type=drop,rate=1000")
	s.Bridge.AddFlows("cookie=0x77,priority=500,udp,tp_dst=7,actions=meter:7,normal", "priority=400,tcp,tp_dst=23,actions=drop")
	return s
}

// everything is the footprint, and what an operator writes beside it.
func everything(s *scene.Scene) string {
	parts := []string{s.Footprint()}
	for table, columns := range map[string]string{
		"Manager": "target,connection_mode,external_ids", "Controller": "target", "SSL": "certificate", "Datapath": "ct_zones",
		"Bridge": "name,external_ids", "Port": "name,qos,external_ids", "Interface": "name,external_ids",
	} {
		parts = append(parts, strings.Split(s.Host.Vsctl("--format=csv", "--columns="+columns, "list", table), "\n")...)
	}
	slices.Sort(parts)
	return strings.Join(parts, "\n")
}

func smallfirst(s *scene.Scene, args ...string) string {
	return s.Host.Run(s.Binary("smallfirst"), args...)
}

// fails returns all that the command printed.
func fails(s *scene.Scene, code int, args ...string) string {
	s.T.Helper()
	output, err := s.Host.Output(s.Binary("smallfirst"), args...)
	if exit, exited := errors.AsType[*exec.ExitError](err); !exited || exit.ExitCode() != code {
		s.T.Fatalf("%q: want exit code %d, got %v\n%s", args, code, err, output)
	}
	return output + "\n" + err.Error()
}

func enrol(s *scene.Scene, args ...string) string {
	return smallfirst(s, append([]string{"enrol", "--controller", s.Controller.ManagerTarget(), "--wait", "50s"}, args...)...)
}

func TestEnrolAndLeaveRestoreTheHostAndLoseNothing(t *testing.T) {
	for name, c := range map[string]struct {
		scene          func(*testing.T, ...string) *scene.Scene
		controllerDies bool
		says           string
	}{
		"with the controller":       {scene.Cabled, false, "The controller removed"},
		"without the controller":    {scene.Cabled, true, "No controller has this host"},
		"without the first release": {scene.FirstRelease, true, "No controller has this host"},
	} {
		t.Run(name, func(t *testing.T) {
			s := inUse(c.scene(t))
			before := everything(s)
			stream := s.VM2.Stream(s.VM1, s.Quiet())

			s.Check(scene.Contains(enrol(s, "--dry-run"), "Would enrol bridge br0"))
			s.Check(scene.Same(everything(s), before))
			output := enrol(s)
			s.Check(scene.Contains(output, "eth0 is taken for the uplink"))
			s.Check(scene.Contains(output, "has accepted br0"))
			s.Check(scene.Same(s.Host.Vsctl("get", "manager", s.Controller.ManagerTarget(), "connection_mode"), "out-of-band"))
			s.AwaitState(api.BridgeTagging)
			s.AwaitQueues("br0", "eth0")
			s.AssertTagging(s.VM1)
			s.Check(scene.Contains(smallfirst(s, "enroll", "br0"), "nothing to change"))

			s.Check(scene.Contains(smallfirst(s, "leave", "--dry-run"), "Would remove manager "+s.Controller.ManagerTarget()))
			s.AssertTagging(s.VM1)
			if c.controllerDies {
				s.Controller.Kill()
				s.Check(scene.Contains(fails(s, 1, "leave", "--cookie", "0x1234"), "0x5f5f look like ours"))
			}
			s.Check(scene.Contains(smallfirst(s, "leave", "--wait", "50s"), c.says))
			s.Check(scene.Same(everything(s), before))
			s.AssertUntouched(s.VM1)
			labtest.Delivered(t, stream.Stop())
			s.Check(scene.Contains(smallfirst(s, "leave"), "nothing to change"))
		})
	}
}

func TestEnrolChangesNothingIfACheckFails(t *testing.T) {
	s := inUse(scene.Cabled(t))
	target := s.Controller.ManagerTarget()
	refused := func(code int, want string, args ...string) {
		t.Helper()
		before := everything(s)
		s.Check(scene.Contains(fails(s, code, append([]string{"enrol", "--controller", target}, args...)...), want))
		s.Check(scene.Same(everything(s), before))
	}
	refused(2, "no controller's address", "--controller", "127.0.0.1")
	refused(1, `no bridge "br9"`, "br9")
	refused(1, `a port "eth9"`, "--uplink", "eth9")
	refused(1, "needs a certificate", "--controller", "ssl:127.0.0.1:6640")
	s.Host.Vsctl("set", "open_vswitch", ".", "external_ids:ovn-remote=unix:sb", "external_ids:ovn-bridge=br0")
	refused(1, "belongs to OVN")
	s.Bridge.AddUplink("eth1")
	refused(1, "eth0, eth1")
}

func TestEnrolSaysSoIfNoControllerAccepts(t *testing.T) {
	s := scene.Cabled(t)
	s.Controller.Kill()
	output := fails(s, 1, "enrol", "--controller", s.Controller.ManagerTarget(), "--wait", "1s")
	s.Check(scene.Contains(output, "cannot be reached"))
	s.Check(scene.Contains(output, "no controller let it in"))
}

func TestLeaveKeepsOtherBridgesAndFindsAPlainManager(t *testing.T) {
	s := scene.Cabled(t)
	other := s.Host.AddBridge("br1")
	other.AddGuest("vm3")
	before := everything(s)
	s.Enrol(other)
	s.AwaitQueues("br0", "eth0")
	s.Check(scene.Contains(smallfirst(s, "leave", "br1"), "the managers stay"))
	s.Check(scene.Lacks(other.Flows(), "0x5f5f"))
	shown, err := s.Controller.CLI("hosts", "hv1")
	s.Check(err)
	s.Check(scene.Contains(shown, "Its meters are on bridge sf-br0"))
	s.Check(scene.Contains(shown, "\nsf-br0-to  ignore"))
	s.AssertTagging(s.VM1)

	s.Eventually("the manager shows the controller's lock", func() error {
		return scene.Contains(s.Host.Vsctl("--columns=status", "list", "manager"), "smallfirst")
	})
	smallfirst(s, "leave")
	s.Check(scene.Same(everything(s), before))
}

func TestLeaveWithoutAControllerKeepsOtherBridges(t *testing.T) {
	s := scene.Cabled(t)
	other := s.Host.AddBridge("br1")
	other.AddGuest("vm3")
	other.AddUplink("eth1")
	flows := other.Flows()
	s.Enrol(other)
	s.AwaitQueues("br0", "eth0")
	s.AwaitQueues("br1", "eth1")
	s.AssertTagging(s.VM1)
	s.Controller.Kill()
	qos := s.Host.Vsctl("get", "port", "eth0", "qos")

	smallfirst(s, "leave", "br1")
	s.Check(scene.Same(other.Flows(), flows))
	s.Check(scene.Same(s.Host.Vsctl("list-br"), "br0\nbr1\nsf-br0"))
	s.Check(scene.Same(s.Host.Vsctl("get", "port", "eth1", "qos", "--", "get", "port", "eth0", "qos"), "[]\n"+qos))
	s.Check(scene.Same(s.Host.Vsctl("get-manager"), s.Controller.ManagerTarget()))
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
	s.Check(scene.Contains(s.Bridge.Flows(), "0x5f5f"))
}

func TestEnrolWarnsOfASecureBridgeThatHasTheHostsAddress(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.Vsctl("set-fail-mode", "br0", "secure")
	s.Host.Interface("br0").SetUp(true)
	s.Host.Interface("br0").AddAddress(netip.MustParsePrefix("192.0.2.1/24"))
	output := smallfirst(s, "enrol", "--dry-run", "--controller", "tcp:192.0.2.10")
	s.Check(scene.Contains(output, "cannot be reached"))
	s.Check(scene.Contains(output, "address is on bridge br0, which is fail_mode=secure"))
}
