package topology

import (
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/traffic"
)

// An Interface is a network device in a namespace.
type Interface struct {
	Namespace *Namespace
	Name      string
	// Peer is the other end, if this is one end of a cable.
	Peer *Interface
}

// Interface names a device that exists already, such as a bridge's own port.
func (n *Namespace) Interface(name string) *Interface {
	return &Interface{Namespace: n, Name: name}
}

// Cable joins two namespaces with a veth pair, and returns the end in n. Offloads
// are off with the userspace datapath, which would forward packets
// whose checksums nobody has filled in.
func (n *Namespace) Cable(name string, far *Namespace, farName string) *Interface {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = farName, netlink.NsFd(far.handle)
	n.lab.Checkf(n.Netlink.LinkAdd(veth), "cabling %s/%s to %s/%s", n.Name, name, far.Name, farName)
	near := n.Interface(name)
	near.Peer = &Interface{Namespace: far, Name: farName, Peer: near}
	for _, end := range []*Interface{near, near.Peer} {
		if n.lab.Datapath == Userspace {
			end.SetOffloads(false)
		}
		end.SetUp(true)
	}
	return near
}

// AddTap makes a tap device that takes offload packets, and returns it with the file for an
// emulator. The device lasts as long as the lab.
func (n *Namespace) AddTap(name string) (*Interface, *os.File) {
	tap := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP,
		Flags: netlink.TUNTAP_NO_PI | netlink.TUNTAP_VNET_HDR, Queues: 1, NonPersist: true,
	}
	device := n.Interface(name)
	device.check(n.Do(func() error { return n.Netlink.LinkAdd(tap) }))
	n.lab.Defer(func() { _ = tap.Fds[0].Close() })
	device.SetUp(true)
	return device, tap.Fds[0]
}

func (i *Interface) String() string { return i.Namespace.Name + "/" + i.Name }

func (i *Interface) check(err error) { i.Namespace.lab.Checkf(err, "interface %s", i) }

// Link returns the device's present attributes and counters.
func (i *Interface) Link() netlink.Link {
	link, err := i.Namespace.Netlink.LinkByName(i.Name)
	i.check(err)
	return link
}

// SetUp brings the interface up or takes it down.
func (i *Interface) SetUp(up bool) {
	if up {
		i.check(i.Namespace.Netlink.LinkSetUp(i.Link()))
	} else {
		i.check(i.Namespace.Netlink.LinkSetDown(i.Link()))
	}
}

// SetMTU sets the MTU, at both ends of a cable.
func (i *Interface) SetMTU(mtu int) {
	for _, end := range []*Interface{i, i.Peer} {
		if end != nil {
			end.check(end.Namespace.Netlink.LinkSetMTU(end.Link(), mtu))
		}
	}
}

// SetOffloads turns transmit checksumming on or off, and with it segmentation.
func (i *Interface) SetOffloads(on bool) {
	i.check(i.Namespace.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(i.Name, map[string]bool{"tx-checksum-ip-generic": on})
	}))
}

// AddAddress gives the interface an address.
func (i *Interface) AddAddress(prefix netip.Prefix) {
	i.check(i.Namespace.Netlink.AddrAdd(i.Link(), netlinkAddress(prefix)))
}

// AddNeighbour spares the interface from resolving an address.
func (i *Interface) AddNeighbour(address netip.Addr, mac net.HardwareAddr) {
	err := i.Namespace.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: i.Link().Attrs().Index, State: netlink.NUD_PERMANENT, IP: address.AsSlice(), HardwareAddr: mac,
	})
	if err != nil {
		i.check(fmt.Errorf("neighbour %s: %w", address, err))
	}
}

// Delete removes the interface, and the other end of its cable.
func (i *Interface) Delete() {
	i.check(i.Namespace.Netlink.LinkDel(i.Link()))
}

// Capture starts to record what arrives at the interface; not what leaves by it.
func (i *Interface) Capture() *capture.Capture {
	return capture.Start(i.Namespace.lab.Scenario, i.String(), i.Link().Attrs().Index, i.Namespace.Do)
}

// SendFrames puts whole Ethernet frames on the wire, exactly as given.
func (i *Interface) SendFrames(frames ...[]byte) {
	injector := i.injector()
	defer injector.Close()
	i.check(injector.Send(frames...))
}

// FrameSender is SendFrames for many calls. It keeps its socket until the lab closes,
// because closing one takes milliseconds.
func (i *Interface) FrameSender() func(frames ...[]byte) {
	injector := i.injector()
	i.Namespace.lab.Defer(injector.Close)
	return func(frames ...[]byte) { i.check(injector.Send(frames...)) }
}

// SendOffload hands a TCP or UDP frame over whole, to be cut into segments with so many bytes of payload.
func (i *Interface) SendOffload(frame []byte, segment int) {
	injector := i.injector()
	defer injector.Close()
	i.check(injector.SendOffload(frame, segment))
}

func (i *Interface) injector() (injector *traffic.Injector) {
	index := i.Link().Attrs().Index
	i.check(i.Namespace.Do(func() (err error) {
		injector, err = traffic.NewInjector(index)
		return err
	}))
	return injector
}

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}

func netlinkAddress(prefix netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD}
}
