//go:build integration

package wire

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestVLANsJumboFramesAndOffloadPackets(t *testing.T) {
	s := scene.Bare(t)
	s.VM1 = s.Bridge.AddGuest("vm1", lab.MTU(9000))
	other := s.AddHost("hv2").AddBridge("br0")
	trunk := s.Bridge.AddUplinkTo(other, "eth0", lab.MTU(9000))
	s.Far = other.AddGuest("far", lab.MTU(9000)).Endpoint
	// A second host takes the VLAN tag off again. A plain Linux bridge has no access ports.
	var vlans []uint16
	if s.Host.HasOpenVSwitch() {
		vlans = []uint16{10}
		s.Host.Vsctl("set", "port", "vm1", "tag=10")
		other.Host.Vsctl("set", "port", "far", "tag=10")
	}
	s.Wire = trunk.Peer.Capture()
	s.Enrol()
	s.AssertTagging(s.VM1)

	s.Introduce(s.VM1, s.Far, false)
	labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Size: 8900, Count: 2}))
	jumbo := s.Sent(s.VM1)
	labtest.Tagged(t, jumbo, small)
	if jumbo[0].Length < 8900 || !slices.Equal(jumbo[0].VLANs, vlans) {
		t.Errorf("want a jumbo frame in the VLANs %v; got %s", vlans, jumbo[0])
	}

	s.VM1.Connect(s.Far).Send(1_000_000)
	packets := s.Sent(s.VM1)
	s.AssertBulk(packets, 1.5)
	if s.Offloads() && len(packets.Where(func(p lab.Packet) bool { return p.Length > 9100 })) == 0 {
		t.Error("no offload packet crossed the bridge")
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
