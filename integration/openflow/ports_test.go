//go:build integration

package openflow

import (
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestBondedUplink(t *testing.T) {
	s := scene.Bare(t)
	s.VM1 = s.Bridge.AddGuest("vm1")
	other := s.AddHost("hv2").AddBridge("br0")
	for _, member := range []string{"eth0", "eth1"} {
		s.Host.Cable(member, other.Host.Namespace, member)
	}
	// Balancing by connection recirculates each packet once more, behind our own passes.
	for _, host := range []*lab.Host{s.Host, other.Host} {
		host.Vsctl("add-bond", "br0", "bond0", "eth0", "eth1", "bond_mode=balance-tcp", "lacp=active", "other_config:lacp-time=slow")
	}
	s.Host.Vsctl("set", "port", "bond0", "external_ids:smallfirst-role=uplink")
	s.Far = other.AddGuest("far").Endpoint
	s.Wire = s.Far.Capture()
	s.Eventually("the bond is up", func() error {
		return scene.Lacks(s.Host.Appctl("bond/show")+other.Host.Appctl("bond/show"), "may_enable: false")
	})
	s.Enrol()
	s.AssertTagging(s.VM1)
	for _, member := range []string{"eth0", "eth1"} {
		s.Eventually("each member is queued at its own speed", func() error {
			return scene.Contains(s.Host.Run("tc", "class", "show", "dev", member, "classid", "1:2"), "ceil 10Gbit")
		})
	}
}

func TestBridgesJoinedByPatchPorts(t *testing.T) {
	s := scene.Bare(t)
	s.VM1 = s.Bridge.AddGuest("vm1")
	outer := s.Host.AddBridge("br-phy")
	s.VM2 = outer.AddGuest("vm2")
	s.Far = outer.AddUplink("eth0")
	s.Wire = s.Far.Capture()
	s.Host.Vsctl("add-port", "br0", "to-phy", "--", "set", "interface", "to-phy", "type=patch", "options:peer=to-int",
		"--", "add-port", "br-phy", "to-int", "--", "set", "interface", "to-int", "type=patch", "options:peer=to-phy")
	s.Enrol(outer)
	if host := s.AwaitHost("both bridges are there", func(h api.Host) bool { return len(h.Bridges) == 2 }); len(host.Problems) > 0 {
		t.Errorf("problems: %+v", host.Problems)
	}
	s.AwaitState(api.BridgeTagging)
	s.AwaitQueues("br-phy", "eth0")
	s.AssertTagging(s.VM1)
	s.AssertTagging(s.VM2)
	s.Introduce(s.VM1, s.Far, false)
	labtest.Delivered(t, s.Far.Send(s.VM1, s.Few(lab.Ping, false)))
	labtest.Tagged(t, s.Sent(s.VM1), small)
	if counts := s.QueuedPackets("br-phy", "eth0"); s.Kernel() && counts["1"] == 0 {
		t.Errorf("the small queue was not used: %v", counts)
	}
}
