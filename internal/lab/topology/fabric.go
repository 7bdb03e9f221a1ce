package topology

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"

	"github.com/vishvananda/netlink"
)

const (
	// ManagementAddress is where hosts and controllers reach Lab.Management.
	ManagementAddress = "198.19.0.1"

	managementBits = 16
	hubName        = "hub"
)

// A Fabric is a plain learning switch: a Linux bridge in a namespace of its own.
type Fabric struct{ *Namespace }

// AddFabric makes a switch with no ports.
func (l *Lab) AddFabric(name string) *Fabric {
	n := l.AddNamespace(name)
	l.Checkf(n.addLinuxBridge(hubName), "fabric %s", name)
	return &Fabric{n}
}

// Plug cables a new interface of n to the fabric, and returns n's end.
func (f *Fabric) Plug(n *Namespace, name string) *Interface {
	near := n.Cable(name, f.Namespace, fmt.Sprintf("swp%d", f.lab.Next("port of "+f.Name)))
	near.Peer.check(f.Netlink.LinkSetMaster(near.Peer.Link(), f.Interface(hubName).Link()))
	return near
}

// AddEndpoint attaches a machine that runs no Open vSwitch.
func (f *Fabric) AddEndpoint(name string, options ...Option) *Endpoint {
	return f.lab.newEndpoint(f.Plug(f.lab.AddNamespace(name), endpointInterface), applyOptions(options))
}

func (n *Namespace) addLinuxBridge(name string) error {
	// Where br_netfilter is loaded it would reassemble and check what we only forward.
	for _, setting := range []string{"net.bridge.bridge-nf-call-iptables", "net.bridge.bridge-nf-call-ip6tables"} {
		if err := n.sysctl(setting, "0"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	// Left to itself, a bridge changes its address as ports come and go.
	attrs.HardwareAddr = []byte{2, 0, 0, 1, 0, byte(n.lab.Next("hub"))}
	hub := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)}
	return errors.Join(n.sysctl(disableIPv6, "1"), n.Netlink.LinkAdd(hub), n.Netlink.LinkSetUp(hub))
}

func (l *Lab) newManagement() (*Namespace, error) {
	n, err := l.newNamespace("management")
	if err != nil {
		return nil, err
	}
	if err := n.addLinuxBridge(hubName); err != nil {
		return nil, fmt.Errorf("making the management network: %w", err)
	}
	hub, err := n.Netlink.LinkByName(hubName)
	if err != nil {
		return nil, err
	}
	return n, n.Netlink.AddrAdd(hub, netlinkAddress(netip.PrefixFrom(netip.MustParseAddr(ManagementAddress), managementBits)))
}

// A Machine is a namespace on the management network.
type Machine struct {
	*Namespace
	// Address is the machine's address on the management network.
	Address netip.Addr
	// ManagementLink is its cable. Taking the Peer down cuts the machine off.
	ManagementLink *Interface
}

// AddMachine makes a namespace that hosts and controllers can reach.
func (l *Lab) AddMachine(name string) *Machine {
	n := l.AddNamespace(name)
	// Otherwise a host's own stack would speak on every port of its bridges.
	n.Sysctl(disableIPv6, "1")
	serial := l.Next("machine") + 1
	m := &Machine{
		Namespace:      n,
		Address:        netip.AddrFrom4([4]byte{198, 19, byte(serial >> 8), byte(serial)}),
		ManagementLink: (&Fabric{l.Management}).Plug(n, "mgmt"),
	}
	m.ManagementLink.AddAddress(netip.PrefixFrom(m.Address, managementBits))
	return m
}

const disableIPv6 = "net.ipv6.conf.default.disable_ipv6"
