//go:build integration

package wire

import (
	"fmt"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

const ecnCapable = 2

// helper returns what runs one of smallfirst-host's commands on the scene's host.
func helper(s *scene.Scene) func(command string) string {
	state := s.Dir("helper")
	return func(command string) string {
		return s.Host.Run(s.Binary("smallfirst-host"), command, "--state-dir", state, "--ovs-rundir", s.Host.RunDir, "--scheduler", "off")
	}
}

// offload sends a frame with size bytes of payload, and returns what of it crossed the wire.
func offload(s *scene.Scene, frame []byte, size, segment int) (arrived lab.Packets) {
	const vxlanHeaders = 50
	s.VM1.NIC.SendOffload(frame, segment)
	s.Eventually("the whole payload arrives", func() error {
		arrived = append(arrived, s.Wire.Take().Where(scene.IsForged)...)
		tunnelled := arrived.Where(func(p lab.Packet) bool { return p.Outer != nil })
		if got := arrived.Bytes() - len(arrived)*(len(frame)-size) - len(tunnelled)*vxlanHeaders; got != size {
			return fmt.Errorf("%d of %d bytes have", got, size)
		}
		return nil
	})
	return arrived
}

// whole sends a UDP offload packet within the rate. It tries until one crosses uncut,
// since a cache miss cuts it up before the pipeline sees it.
func whole(s *scene.Scene, size, segment int) (packets lab.Packets) {
	f := s.Packet(s.VM1)
	ip := f.IP(layers.IPProtocolUDP).(*layers.IPv4)
	ip.TOS |= ecnCapable
	s.Eventually("a packet crosses whole", func() error {
		s.Sleep(s.Refill())
		packets = offload(s, f.Build(ip, &layers.UDP{SrcPort: 7, DstPort: 7}, scene.Payload(size)), size, segment)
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

func TestTinySegmentsGainNothing(t *testing.T) {
	const segments = 60
	s := scene.New(t)
	// Low enough for a slow machine to exceed it.
	s.SetRate(100 * policy.Kbit)
	s.Host.Vsctl("set", "open_vswitch", ".", "other_config:vlan-limit=2")
	s.AwaitQueues("br0", "eth0")
	helper(s)("apply")
	s.Host.Interface("eth0").SetOffloads(false)

	f, ack := s.Packet(s.VM1), layers.TCP{SrcPort: 7, DstPort: 80, ACK: true, Window: 60000}
	stacked := f.Behind(layers.EthernetTypeQinQ,
		&layers.Dot1Q{VLANIdentifier: 5, Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{VLANIdentifier: 6, Type: layers.EthernetTypeIPv4})
	for name, frame := range map[string][]byte{
		"UDP":           f.UDP(7, 7, segments),
		"TCP":           f.To("203.0.113.2").TCP(ack, segments),
		"IPv6":          f.To("2001:db8:bad::1").UDP(7, 7, segments),
		"two VLAN tags": stacked.To("203.0.113.3").UDP(7, 7, segments),
	} {
		var packets lab.Packets
		for range 100 {
			packets = append(packets, offload(s, frame, segments, 1)...)
		}
		t.Logf("%s: %.2f bursts", name, s.AssertBulk(packets, 3))
	}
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
