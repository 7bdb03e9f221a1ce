//go:build integration

package wire

import (
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestTinySegmentsGainNothing(t *testing.T) {
	const segments = 60
	s := scene.New(t)
	// Low enough for a slow machine to exceed it.
	s.SetRate(20 * policy.Kbit)
	s.Classes("eth0")
	s.Engine.GuardOffloads(s.Lab, s.Host)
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
			packets = append(packets, s.Offload(frame, segments, 1)...)
		}
		t.Logf("%s: %.2f bursts", name, s.AssertBulk(packets, 3))
	}
}
