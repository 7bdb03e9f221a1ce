//go:build integration

package ebpf

import (
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestEveryIPPacketWithinTheRateIsSmall(t *testing.T) {
	s := scene.New(t)
	v4 := s.Packet(s.VM1)
	v6 := v4.To("2001:db8:bad::1")
	// A forgery claims to be small, which would prove nothing here.
	build := func(f scene.Forgery, protocol layers.IPProtocol, rest ...gopacket.SerializableLayer) []byte {
		header := f.IP(protocol)
		switch ip := header.(type) {
		case *layers.IPv4:
			ip.TOS = own << 2
		case *layers.IPv6:
			ip.TrafficClass = own << 2
		}
		return f.Build(header, append(rest, scene.Payload(100))...)
	}
	frames := [][]byte{
		build(v4.Stacked(), layers.IPProtocolUDP, &layers.UDP{SrcPort: 7, DstPort: 7}),
		build(v4, layers.IPProtocolTCP, &layers.TCP{SrcPort: 7, DstPort: 80, RST: true}),
		build(v4, layers.IPProtocolTCP, &layers.TCP{SrcPort: 7, DstPort: 80, SYN: true, FIN: true}),
	}
	for _, protocol := range []layers.IPProtocol{layers.IPProtocolGRE, layers.IPProtocolESP, layers.IPProtocolSCTP, layers.IPProtocolVRRP, 253} {
		frames = append(frames, build(v4, protocol), build(v6, protocol))
	}
	frames = append(frames, build(v4, 0))
	labtest.Tagged(t, s.Blast(s.VM1, s.Rate/10, 2*len(frames), func(i int) []byte { return frames[i%len(frames)] }), small)

	for _, ipv6 := range []bool{false, true} {
		s.Wire.Take()
		labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{IPv6: ipv6, Size: 4000, Count: 3, DSCP: own}))
		fragments := s.Sent(s.VM1).Where(func(p lab.Packet) bool { return p.Fragment })
		s.Check(scene.Count(fragments, 9))
		labtest.Tagged(t, fragments, small)
	}
}
