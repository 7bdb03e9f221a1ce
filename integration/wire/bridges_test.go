//go:build integration

package wire

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestVLANsJumboFramesAndOffloadPackets(t *testing.T) {
	s := scene.Bare(t)
	s.VM1 = s.Bridge.AddGuest("vm1", lab.MTU(9000))
	s.Host.Vsctl("set", "port", "vm1", "tag=10")
	// A second host takes the VLAN tag off again.
	other := s.AddHost("hv2").AddBridge("br0")
	trunk := s.Bridge.AddUplinkTo(other, "eth0", lab.MTU(9000))
	s.Far = other.AddGuest("far", lab.MTU(9000)).Endpoint
	other.Host.Vsctl("set", "port", "far", "tag=10")
	s.Wire = trunk.Peer.Capture()
	s.Enrol()
	s.AssertTagging(s.VM1)

	s.Introduce(s.VM1, s.Far, false)
	labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Size: 8900, Count: 2}))
	jumbo := s.Sent(s.VM1)
	labtest.Tagged(t, jumbo, small)
	if jumbo[0].Length < 8900 || len(jumbo[0].VLANs) != 1 || jumbo[0].VLANs[0] != 10 {
		t.Errorf("want a jumbo frame in VLAN 10; got %s", jumbo[0])
	}

	s.VM1.Connect(s.Far).Send(1_000_000)
	packets := s.Sent(s.VM1)
	s.AssertBulk(packets, 1.5)
	if s.Kernel() && len(packets.Where(func(p lab.Packet) bool { return p.Length > 9100 })) == 0 {
		t.Error("no offload packet crossed the bridge")
	}
}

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

func TestTunnelCarriesTheTagOutside(t *testing.T) {
	s := scene.Tunnelled(t)
	s.Introduce(s.VM1, s.Far, false)
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 200)))
	packets := s.Sent(s.VM1)
	s.AssertBulk(packets, 1.6)
	if wrong := packets.Where(func(p lab.Packet) bool { return p.Outer == nil || p.Outer.DSCP != p.DSCP }); len(wrong) > 0 || len(packets.Tagged(small)) == 0 {
		t.Errorf("%d of %d packets lack their tag in the outer header, or none is small", len(wrong), len(packets))
	}
}

func TestGuestToGuestOnOneBridge(t *testing.T) {
	s := scene.New(t)
	s.Far, s.Wire = s.VM2.Endpoint, s.VM2.Capture()
	answers := s.VM1.Capture()
	exchange := func(traffic lab.Traffic) {
		labtest.Delivered(t, s.VM1.Send(s.VM2, traffic))
		labtest.Tagged(t, s.Sent(s.VM1), small)
		labtest.Tagged(t, answers.Take().From(s.VM2), small)
	}
	// The first ping finds both guests' MAC addresses unknown.
	exchange(lab.Traffic{Protocol: lab.Ping, Count: 1})
	s.AwaitPair(s.VM2, s.VM1.IPv4, policy.Small)
	s.Settle()
	exchange(s.Few(lab.Ping, false))
	exchange(s.Few(lab.TCP, false))
	s.AssertTagging(s.VM1)
}

func TestOtherFramesPassUntouchedButForTheirTag(t *testing.T) {
	s := scene.New(t)
	neighbour := s.VM2.Capture()
	frames := map[string][]byte{
		"ARP":                 s.ARP(s.VM1),
		"DHCP":                s.Packet(s.VM1).To("255.255.255.255", "ff:ff:ff:ff:ff:ff").From("0.0.0.0").UDP(68, 67, 300),
		"IPv4 multicast":      s.Packet(s.VM1).To("239.1.2.3", "01:00:5e:01:02:03").UDP(5000, 5000, 100),
		"IPv6 multicast":      s.Packet(s.VM1).To("ff05::2", "33:33:00:00:00:02").UDP(5000, 5000, 100),
		"neighbour discovery": s.Packet(s.VM1).To("ff02::1:ff00:99", "33:33:ff:00:00:99").Solicit(),
	}
	for name, frame := range frames {
		s.VM1.NIC.SendFrames(frame)
		for _, wire := range []*lab.Capture{s.Wire, neighbour} {
			s.Eventually(name+" arrives as it was sent", func() error {
				return scene.Count(wire.Packets().Where(func(p lab.Packet) bool { return bytes.Equal(untagged(p.Raw), untagged(frame)) }), 1)
			})
		}
	}
}

// untagged clears a frame's DSCP, and the checksum that covers it.
func untagged(frame []byte) []byte {
	frame = slices.Clone(frame)
	switch layers.EthernetType(binary.BigEndian.Uint16(frame[12:])) {
	case layers.EthernetTypeIPv4:
		frame[15] &= 0x03
		frame[24], frame[25] = 0, 0
	case layers.EthernetTypeIPv6:
		frame[14] &= 0xf0
		frame[15] &= 0x3f
	}
	return frame
}
