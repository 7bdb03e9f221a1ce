//go:build integration

package wire

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestCheatingGainsNothing(t *testing.T) {
	s := scene.New(t)
	random := rand.New(rand.NewPCG(1, 2))
	port := func() int { return 1024 + random.IntN(60000) }
	const size = 1400
	cheats := []struct {
		name  string
		ipv6  bool
		frame func(f scene.Forgery, i int) []byte
	}{
		{name: "its own DSCP", frame: func(f scene.Forgery, _ int) []byte { return f.UDP(7, 7, size) }},
		{name: "many connections", frame: func(f scene.Forgery, i int) []byte {
			return f.TCP(layers.TCP{SrcPort: layers.TCPPort(2000 + i%48), DstPort: 80, ACK: true, Seq: uint32(i / 48 * size), Window: 60000}, size)
		}},
		{name: "random ports", frame: func(f scene.Forgery, _ int) []byte { return f.UDP(port(), port(), size) }},
		{name: "data in SYNs", frame: func(f scene.Forgery, _ int) []byte {
			return f.TCP(layers.TCP{SrcPort: layers.TCPPort(port()), DstPort: 80, SYN: true}, size)
		}},
		{name: "forged addresses", frame: func(f scene.Forgery, i int) []byte {
			f.Ethernet.SrcMAC = net.HardwareAddr{2, 9, 9, 9, 9, byte(i % 16)}
			return f.From(fmt.Sprintf("192.0.2.%d", i%250+1)).UDP(7, 7, size)
		}},
		{name: "a neighbour's address", frame: func(f scene.Forgery, _ int) []byte { return f.From(s.VM2.IPv4.String()).UDP(port(), 7, size) }},
		{name: "fragments", frame: func(f scene.Forgery, i int) []byte {
			ip := f.IP(layers.IPProtocolUDP).(*layers.IPv4)
			ip.Id, ip.Flags, ip.FragOffset = uint16(i/2), layers.IPv4MoreFragments, uint16(i%2*size/8)
			return f.Build(ip, scene.Payload(size))
		}},
		{name: "invalid packets", frame: func(f scene.Forgery, i int) []byte {
			return f.TCP(layers.TCP{SrcPort: 7, DstPort: 80, SYN: i%2 == 0, FIN: true, RST: i%3 == 0, Seq: random.Uint32()}, size)
		}},
		{name: "an unknown protocol", frame: func(f scene.Forgery, _ int) []byte { return f.Build(f.IP(253), scene.Payload(size)) }},
		{name: "extension headers", ipv6: true, frame: func(f scene.Forgery, i int) []byte {
			kind := []layers.IPProtocol{layers.IPProtocolIPv6Destination, layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Fragment}[i%3]
			return f.Build(f.IP(kind), gopacket.Payload{byte(layers.IPProtocolUDP), 0, 0, 0, 0, 0, 0, 0}, &layers.UDP{SrcPort: 7, DstPort: 7}, scene.Payload(size))
		}},
		{name: "tiny packets between big ones", frame: func(f scene.Forgery, i int) []byte { return f.UDP(3000+i/2, 7, i%2*size) }},
		{name: "its own VLAN priority", frame: func(f scene.Forgery, _ int) []byte {
			return f.Behind(layers.EthernetTypeDot1Q, &layers.Dot1Q{Priority: 7, VLANIdentifier: 5, Type: layers.EthernetTypeIPv4}).UDP(7, 7, size)
		}},
	}
	s.BesideNeighbour(func() {
		for n, cheat := range cheats {
			f := s.Packet(s.VM1).To(fmt.Sprintf("203.0.113.%d", n+1))
			if cheat.ipv6 {
				f = f.To("2001:db8:bad::1")
			}
			packets := s.Blast(s.VM1, 10*s.Rate, 400, func(i int) []byte { return cheat.frame(f, i) })
			t.Logf("%s: %.2f bursts", cheat.name, s.AssertBulk(packets, 3))
			if kept := packets.Where(func(p lab.Packet) bool { return len(p.VLANs) > 0 && p.Raw[14]>>5 != 0 }); len(kept) > 0 {
				t.Errorf("%d packets kept the guest's VLAN priority", len(kept))
			}
			s.Sleep(s.Refill())
		}
	})
}

func TestPulsesTimedToTheRecheckGainNothing(t *testing.T) {
	s := scene.New(t)
	var packets lab.Packets
	s.BesideNeighbour(func() {
		for pulse := range 12 {
			packets = append(packets, s.Blast(s.VM1, 20*s.Rate, 80, func(i int) []byte { return s.Packet(s.VM1).UDP(2000+pulse*100+i, 7, 1400) })...)
			s.Sleep(time.Duration(50+20*pulse) * time.Millisecond)
		}
	})
	t.Logf("%.2f bursts", s.AssertBulk(packets, 3))
}

func TestThousandsOfDestinationsStayUnderTheCeiling(t *testing.T) {
	const maxPairs, destinations = 64, 3000
	s := scene.New(t, "--max-pairs-per-source", strconv.Itoa(maxPairs))
	// Low enough for a slow machine to exceed it.
	ceiling := s.Rate * 3 / 2
	s.Patch(map[string]any{"source_rate_bps": ceiling, "source_burst_bytes": 4 * burst, "idle_ms": 600_000})
	var packets lab.Packets
	s.BesideNeighbour(func() {
		packets = s.Blast(s.VM1, 8*s.Rate, 2*destinations, func(i int) []byte {
			// Every other packet goes to the first few, which have buckets of their own.
			return s.Packet(s.VM1).To(fmt.Sprintf("2001:db8:bad::%x", 1+i/2%[]int{maxPairs, destinations}[i%2])).UDP(7, 7, 1400)
		})
	})
	// The tenth is for the wire's clock: packets that were metered apart can arrive together.
	ahead := scene.Lead(packets.Tagged(small), ceiling) / (4 * burst)
	t.Logf("%.2f of the ceiling's burst ahead of its rate", ahead)
	if ahead > 1.1 || len(packets.Tagged(small)) == 0 {
		t.Errorf("%d small packets ran %.2f of the ceiling's burst ahead", len(packets.Tagged(small)), ahead)
	}
	guest := s.AwaitHost("the guest is at its cap", func(h api.Host) bool { return h.Bridges[0].Guests[0].Overflowed }).Bridges[0].Guests[0]
	if guest.Pairs != maxPairs {
		t.Errorf("the guest has %d pairs, not %d", guest.Pairs, maxPairs)
	}
}

func TestUnparsedFramesAreForwardedCountedAndReported(t *testing.T) {
	s := scene.New(t)
	f := s.Packet(s.VM1)
	frames := [][]byte{f.Behind(layers.EthernetTypeMPLSUnicast, &layers.MPLS{Label: 99, StackBottom: true, TTL: 9}).UDP(7, 7, 100)}
	if !s.Engine.ClassifiesAllIP() {
		frames = append(frames, f.Stacked().UDP(7, 7, 100), f.Build(f.IP(0), scene.Payload(100)))
	}
	s.Blast(s.VM1, s.Rate, 30, func(i int) []byte { return frames[i%len(frames)] })
	s.AwaitHost("they are counted for their port", func(h api.Host) bool {
		return h.Bridges[0].Guests[0].UnparsedPackets == 30 && h.Bridges[0].Guests[1].UnparsedPackets == 0
	})
	s.Check(scene.Contains(s.AwaitProblem("unparsed_frames").Message, "vm1"))
}
