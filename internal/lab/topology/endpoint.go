package topology

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/traffic"
)

const endpointInterface = "eth0"

// An Endpoint sends and receives tenant traffic: a guest, or a machine at the far
// end of an uplink. All of a lab's endpoints are in 198.18.0.0/16 and
// 2001:db8::/64, and know one another's MAC addresses.
type Endpoint struct {
	*Namespace
	// NIC is the endpoint's own interface. Its Peer is the switch's port.
	NIC        *Interface
	MAC        net.HardwareAddr
	IPv4, IPv6 netip.Addr
}

// An Option changes a port, or the endpoint behind it.
type Option func(*settings)

type settings struct {
	columns []string
	mtu     int
}

// MTU sets the MTU of the port's cable.
func MTU(mtu int) Option { return func(s *settings) { s.mtu = mtu } }

func applyOptions(options []Option) settings {
	var s settings
	for _, option := range options {
		option(&s)
	}
	return s
}

func (l *Lab) newEndpoint(nic *Interface, s settings) *Endpoint {
	serial := l.Next("endpoint")
	high, low := byte(serial>>8), byte(serial)
	e := &Endpoint{
		Namespace: nic.Namespace,
		NIC:       nic,
		MAC:       net.HardwareAddr{2, 0, 0, 0, high, low},
		IPv4:      netip.AddrFrom4([4]byte{198, 18, high, low}),
		IPv6:      netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: high, 15: low}),
	}
	if s.mtu != 0 {
		nic.SetMTU(s.mtu)
	}
	nic.check(e.Netlink.LinkSetHardwareAddr(nic.Link(), e.MAC))
	nic.AddAddress(netip.PrefixFrom(e.IPv4, 16))
	nic.AddAddress(netip.PrefixFrom(e.IPv6, 64))
	// What one connection learnt about the path must not shape the next.
	e.Sysctl("net.ipv4.tcp_no_metrics_save", "1")
	for _, other := range l.endpoints {
		e.learn(other)
		other.learn(e)
	}
	l.endpoints = append(l.endpoints, e)
	return e
}

func (e *Endpoint) learn(other *Endpoint) {
	e.NIC.AddNeighbour(other.IPv4, other.MAC)
	e.NIC.AddNeighbour(other.IPv6, other.MAC)
}

// Claim makes the endpoint answer for every address of a prefix outside the lab's
// own, such as 203.0.113.0/24, and has the endpoints that exist route it there.
// One endpoint can so stand for many destinations.
func (e *Endpoint) Claim(prefix netip.Prefix) {
	e.Run("ip", "route", "add", "local", prefix.String(), "dev", "lo")
	gateway := e.IPv4
	if prefix.Addr().Is6() {
		gateway = e.IPv6
		e.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
	}
	for _, other := range e.lab.endpoints {
		if other.IPv4 != e.IPv4 {
			other.NIC.check(other.Netlink.RouteReplace(&netlink.Route{Dst: ipNet(prefix), Gw: gateway.AsSlice()}))
		}
	}
}

// Renumber moves the endpoint to other subnets, for one that lives behind a router.
func (e *Endpoint) Renumber(ipv4, ipv6 netip.Prefix) {
	for _, old := range []netip.Prefix{netip.PrefixFrom(e.IPv4, 16), netip.PrefixFrom(e.IPv6, 64)} {
		e.NIC.check(e.Netlink.AddrDel(e.NIC.Link(), netlinkAddress(old)))
	}
	e.NIC.AddAddress(ipv4)
	e.NIC.AddAddress(ipv6)
	e.IPv4, e.IPv6 = ipv4.Addr(), ipv6.Addr()
}

// UseRouter gives the endpoint a default route through each of a router's addresses.
func (e *Endpoint) UseRouter(mac net.HardwareAddr, addresses ...netip.Addr) {
	for _, address := range addresses {
		e.NIC.AddNeighbour(address, mac)
		e.NIC.check(e.Netlink.RouteAdd(&netlink.Route{Gw: address.AsSlice()}))
	}
}

// Unplug removes the endpoint's cable.
func (e *Endpoint) Unplug() {
	e.lab.endpoints = slices.DeleteFunc(e.lab.endpoints, func(other *Endpoint) bool { return other == e })
	e.NIC.Delete()
}

func (e *Endpoint) String() string { return e.Name }

// Addresses returns the endpoint's own addresses.
func (e *Endpoint) Addresses() (ipv4, ipv6 netip.Addr) { return e.IPv4, e.IPv6 }

// Send sends traffic that has a Count or a Duration, and returns what arrived.
func (e *Endpoint) Send(to traffic.Endpoint, t traffic.Traffic) traffic.Delivery {
	return e.Stream(to, t).Wait()
}

// Stream starts traffic in the background.
func (e *Endpoint) Stream(to traffic.Endpoint, t traffic.Traffic) *traffic.Stream {
	return traffic.Start(e.lab.Scenario, e, to, t)
}

// Connect opens a TCP connection that stays open between transfers.
func (e *Endpoint) Connect(to traffic.Endpoint) traffic.Connection {
	return traffic.Connect(e.lab.Scenario, e, to)
}

// Capture starts to record what arrives at the endpoint.
func (e *Endpoint) Capture() *capture.Capture { return e.NIC.Capture() }
