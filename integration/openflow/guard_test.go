//go:build integration

package openflow

import (
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

const ecnCapable = 2

// helper returns what runs one of smallfirst-host's commands on the scene's host.
func helper(s *scene.Scene) func(command string) string {
	state := s.Dir("helper")
	return func(command string) string {
		return s.Host.Run(s.Binary("smallfirst-host"), command, "--state-dir", state, "--ovs-rundir", s.Host.RunDir, "--scheduler", "off")
	}
}

// whole sends a UDP offload packet within the rate. It tries until one crosses uncut,
// since a cache miss cuts it up before the pipeline sees it.
func whole(s *scene.Scene, size, segment int) (packets lab.Packets) {
	f := s.Packet(s.VM1)
	ip := f.IP(layers.IPProtocolUDP).(*layers.IPv4)
	ip.TOS |= ecnCapable
	s.Eventually("a packet crosses whole", func() error {
		s.Sleep(s.Refill())
		packets = s.Offload(f.Build(ip, &layers.UDP{SrcPort: 7, DstPort: 7}, scene.Payload(size)), size, segment)
		return scene.Count(packets, 1)
	})
	return packets
}

// guarded applies the helper's settings, and tells whether there is a guard to test:
// only the kernel datapath takes offload packets whole.
func guarded(s *scene.Scene, helper func(string) string) bool {
	guarded := scene.Contains(helper("apply"), "sf_guard_46_0") == nil
	if guarded != s.Kernel() {
		s.T.Fatalf("guarded is %t on the %s datapath", guarded, s.Datapath)
	}
	if guarded {
		whole(s, 40, 1)
		s.AwaitPair(s.VM1, scene.Nowhere, "")
		s.Settle()
	}
	return guarded
}

func TestOffloadGuardChangesOnlyTheTagAndCanBeUndone(t *testing.T) {
	const otherLarge = 8
	s := scene.New(t)
	s.AwaitQueues("br0", "eth0")
	helper := helper(s)
	if !guarded(s, helper) {
		return
	}
	labtest.Tagged(t, whole(s, 2000, 500), small)

	inSmallQueue := s.QueuedPackets("br0", "eth0")["1"]
	retagged := whole(s, 60, 1)
	labtest.Tagged(t, retagged, large)
	if grown := s.QueuedPackets("br0", "eth0")["1"] - inSmallQueue; grown >= 60 {
		t.Errorf("%d of its segments went through the small queue", grown)
	}
	header := gopacket.NewPacket(retagged[0].Raw, layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeIPv4).(*layers.IPv4)
	if err, sum := header.VerifyChecksum(); err != nil || !sum.Valid || retagged[0].ECN != ecnCapable {
		t.Errorf("the header was damaged: %x", header.Contents)
	}

	s.Patch(map[string]any{"large_dscp": otherLarge})
	s.Eventually("the guard follows the policy", func() error { return scene.Contains(helper("apply"), "sf_guard_46_8") })
	helper("status")
	s.Settle()
	labtest.Tagged(t, whole(s, 60, 1), otherLarge)

	helper("restore")
	labtest.Tagged(t, whole(s, 60, 1), small)
}

func TestOffloadGuardRetagsATunnelsOuterHeader(t *testing.T) {
	s := scene.Tunnelled(t)
	s.AwaitQueues("br-phy", "eth0")
	if !guarded(s, helper(s)) {
		return
	}
	if ordinary, tiny := whole(s, 2400, 1200)[0].Outer.DSCP, whole(s, 60, 1)[0].Outer.DSCP; ordinary != small || tiny != large {
		t.Errorf("ordinary segments left with DSCP %d, and tiny ones with %d", ordinary, tiny)
	}
}
