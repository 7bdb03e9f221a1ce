package scene

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
)

// Forgery builds frames that no well-behaved stack would send. They claim to be small.
type Forgery struct {
	s                   *Scene
	Ethernet            layers.Ethernet
	source, destination netip.Addr
	ownIPv6             netip.Addr
	// shim stands between the Ethernet and the IP header.
	shim []gopacket.SerializableLayer
}

// Packet starts a frame from a guest to the far end.
func (s *Scene) Packet(from *lab.Guest) Forgery {
	return Forgery{s: s, Ethernet: layers.Ethernet{SrcMAC: from.MAC, DstMAC: s.Far.MAC}, source: from.IPv4, ownIPv6: from.IPv6, destination: Nowhere}
}

// Nowhere is an address that the far end does not answer for.
var Nowhere = netip.MustParseAddr("203.0.113.1")

// From forges the source address.
func (f Forgery) From(address string) Forgery {
	f.source = netip.MustParseAddr(address)
	return f
}

// To sets the destination address, and the MAC address if one is given.
func (f Forgery) To(address string, mac ...string) Forgery {
	if f.destination = netip.MustParseAddr(address); f.destination.Is6() {
		f.source = f.ownIPv6
	}
	for _, mac := range mac {
		var err error
		f.Ethernet.DstMAC, err = net.ParseMAC(mac)
		f.s.Check(err)
	}
	return f
}

// Behind puts headers, such as VLAN tags, before the IP header.
func (f Forgery) Behind(kind layers.EthernetType, shim ...gopacket.SerializableLayer) Forgery {
	f.Ethernet.EthernetType, f.shim = kind, shim
	return f
}

// Stacked puts two VLAN tags before an IPv4 header.
func (f Forgery) Stacked() Forgery {
	return f.Behind(layers.EthernetTypeDot1Q,
		&layers.Dot1Q{VLANIdentifier: 5, Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{VLANIdentifier: 6, Type: layers.EthernetTypeIPv4})
}

// An IPHeader is a *layers.IPv4 or a *layers.IPv6.
type IPHeader interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

// IP is the frame's IP header, which the caller may change before Build.
func (f Forgery) IP(protocol layers.IPProtocol) IPHeader {
	if f.destination.Is6() {
		return &layers.IPv6{Version: 6, TrafficClass: Small << 2, HopLimit: 255, NextHeader: protocol, SrcIP: f.source.AsSlice(), DstIP: f.destination.AsSlice()}
	}
	return &layers.IPv4{Version: 4, TOS: Small << 2, TTL: 64, Protocol: protocol, SrcIP: f.source.AsSlice(), DstIP: f.destination.AsSlice()}
}

// Build serializes the frame, with its lengths and checksums.
func (f Forgery) Build(ip IPHeader, rest ...gopacket.SerializableLayer) []byte {
	if f.shim == nil {
		f.Ethernet.EthernetType = map[bool]layers.EthernetType{true: layers.EthernetTypeIPv4, false: layers.EthernetTypeIPv6}[f.destination.Is4()]
	}
	for _, layer := range rest {
		if summed, is := layer.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); is {
			f.s.Check(summed.SetNetworkLayerForChecksum(ip))
		}
	}
	return f.s.serialize(slices.Concat([]gopacket.SerializableLayer{&f.Ethernet}, f.shim, []gopacket.SerializableLayer{ip}, rest)...)
}

func (s *Scene) serialize(all ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	s.Check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...))
	return buffer.Bytes()
}

// Payload is so many zero bytes.
func Payload(size int) gopacket.Payload { return make(gopacket.Payload, size) }

// UDP is a datagram between two ports.
func (f Forgery) UDP(from, to, size int) []byte {
	return f.Build(f.IP(layers.IPProtocolUDP), &layers.UDP{SrcPort: layers.UDPPort(from), DstPort: layers.UDPPort(to)}, Payload(size))
}

// TCP is a segment with the given header.
func (f Forgery) TCP(header layers.TCP, size int) []byte {
	return f.Build(f.IP(layers.IPProtocolTCP), &header, Payload(size))
}

// Solicit is a neighbour solicitation.
func (f Forgery) Solicit() []byte {
	return f.Build(f.IP(layers.IPProtocolICMPv6),
		&layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)},
		&layers.ICMPv6NeighborSolicitation{TargetAddress: net.ParseIP("2001:db8::99")})
}

// ARP is a guest's request for Nowhere.
func (s *Scene) ARP(from *lab.Guest) []byte {
	return s.serialize(
		&layers.Ethernet{SrcMAC: from.MAC, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: from.MAC, SourceProtAddress: from.IPv4.AsSlice(), DstHwAddress: make([]byte, 6), DstProtAddress: Nowhere.AsSlice(),
		})
}

// IsForged tells a forgery from what the guests' own stacks send, by where it is going.
func IsForged(p lab.Packet) bool {
	return !p.Destination.IsValid() && binary.BigEndian.Uint16(p.Raw[12:]) != uint16(layers.EthernetTypeARP) ||
		netip.MustParsePrefix("203.0.113.0/24").Contains(p.Destination) || netip.MustParsePrefix("2001:db8:bad::/48").Contains(p.Destination)
}
