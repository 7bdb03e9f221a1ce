package capture

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// A Protocol is what an IP packet carries.
type Protocol string

const (
	UDP Protocol = "udp"
	TCP Protocol = "tcp"
	// Ping sends echo requests. In a capture it stands for any ICMP or ICMPv6.
	Ping Protocol = "icmp"
)

// A Header is what one IP header, and the transport header after it, say. It is
// zero for a frame that is not IP. Fragments have no ports.
type Header struct {
	Source, Destination         netip.Addr
	Protocol                    Protocol
	SourcePort, DestinationPort uint16
	DSCP, ECN                   uint8
	Fragment                    bool
}

// A Packet is a frame seen on the wire.
type Packet struct {
	// Header is the tenant's: inside a VXLAN or Geneve tunnel, the inner one.
	Header
	// Outer is the tunnel's header, or nil.
	Outer *Header
	Time  time.Time
	// Length is that of the whole frame, as a meter counts it.
	Length int
	// VLANs lists the frame's tags, outermost first.
	VLANs []uint16
	Raw   []byte
}

func (p Packet) String() string {
	return fmt.Sprintf("%s %s > %s dscp %d ecn %d, %d bytes", p.Protocol,
		netip.AddrPortFrom(p.Source, p.SourcePort), netip.AddrPortFrom(p.Destination, p.DestinationPort), p.DSCP, p.ECN, p.Length)
}

// Decode reads the headers of a frame that arrived at some time.
func Decode(at time.Time, frame []byte) Packet {
	p := Packet{Time: at, Length: len(frame), Raw: frame}
	for _, layer := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy).Layers() {
		switch layer := layer.(type) {
		case *layers.Dot1Q:
			p.VLANs = append(p.VLANs, layer.VLANIdentifier)
		case *layers.IPv4:
			p.Header = ipHeader(layer.SrcIP, layer.DstIP, layer.TOS, layer.Protocol)
			p.Fragment = layer.Flags&layers.IPv4MoreFragments != 0 || layer.FragOffset != 0
		case *layers.IPv6:
			p.Header = ipHeader(layer.SrcIP, layer.DstIP, layer.TrafficClass, layer.NextHeader)
		case *layers.IPv6Fragment:
			p.Protocol, p.Fragment = protocolOf(layer.NextHeader), true
		case *layers.TCP:
			p.Protocol, p.SourcePort, p.DestinationPort = TCP, uint16(layer.SrcPort), uint16(layer.DstPort)
		case *layers.UDP:
			p.Protocol, p.SourcePort, p.DestinationPort = UDP, uint16(layer.SrcPort), uint16(layer.DstPort)
			if next := layer.NextLayerType(); next != layers.LayerTypeVXLAN && next != layers.LayerTypeGeneve {
				// A port that some other tunnel uses must not turn payload into headers.
				return p
			}
		case *layers.VXLAN, *layers.Geneve:
			p.Outer, p.Header = new(p.Header), Header{}
		}
	}
	return p
}

func ipHeader(source, destination []byte, class uint8, protocol layers.IPProtocol) Header {
	h := Header{Protocol: protocolOf(protocol), DSCP: class >> 2, ECN: class & 3}
	h.Source, _ = netip.AddrFromSlice(source)
	h.Destination, _ = netip.AddrFromSlice(destination)
	return h
}

func protocolOf(number layers.IPProtocol) Protocol {
	switch number {
	case layers.IPProtocolUDP:
		return UDP
	case layers.IPProtocolTCP:
		return TCP
	case layers.IPProtocolICMPv4, layers.IPProtocolICMPv6:
		return Ping
	default:
		return Protocol(fmt.Sprint(uint8(number)))
	}
}

// Packets is part of a capture, in order of arrival.
type Packets []Packet

// Where keeps the packets for which keep is true.
func (ps Packets) Where(keep func(Packet) bool) Packets {
	var kept Packets
	for _, p := range ps {
		if keep(p) {
			kept = append(kept, p)
		}
	}
	return kept
}

// From keeps what an endpoint sent from its own addresses, leaving out multicast.
func (ps Packets) From(sender Addressed) Packets {
	ipv4, ipv6 := sender.Addresses()
	return ps.Where(func(p Packet) bool {
		return (p.Source == ipv4 || p.Source == ipv6) && !p.Destination.IsMulticast()
	})
}

// To keeps what was sent to an endpoint's own addresses.
func (ps Packets) To(receiver Addressed) Packets {
	ipv4, ipv6 := receiver.Addresses()
	return ps.Where(func(p Packet) bool { return p.Destination == ipv4 || p.Destination == ipv6 })
}

// Tagged keeps the IP packets that carry a DSCP.
func (ps Packets) Tagged(dscp uint8) Packets {
	return ps.Where(func(p Packet) bool { return p.Source.IsValid() && p.DSCP == dscp })
}

// Bytes sums the frames' lengths.
func (ps Packets) Bytes() int {
	total := 0
	for _, p := range ps {
		total += p.Length
	}
	return total
}

// Span is the time from the first packet to the last.
func (ps Packets) Span() time.Duration {
	if len(ps) == 0 {
		return 0
	}
	return ps[len(ps)-1].Time.Sub(ps[0].Time)
}

// Addressed is an endpoint or a guest.
type Addressed interface {
	Addresses() (ipv4, ipv6 netip.Addr)
}
