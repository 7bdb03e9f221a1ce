package topology

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Bridge is an Open vSwitch bridge, which starts with the one flow NORMAL, or a Linux bridge.
type Bridge struct {
	Host *Host
	Name string
	// Uplinks are the host's ends of the uplinks' cables.
	Uplinks []*Interface

	linux bool
}

// A Guest is a VM on a bridge.
type Guest struct {
	*Endpoint
	Bridge *Bridge
	// Port is the name of the guest's port on the bridge.
	Port string
}

// OFPort asks for a port's OpenFlow number.
func OFPort(number int) Option { return column(fmt.Sprintf("ofport_request=%d", number)) }

// ExternalID sets a key in the external_ids of a port's interface, in the
// transaction that adds the port.
func ExternalID(key, value string) Option {
	return column("external_ids:" + key + "=" + strconv.Quote(value))
}

func column(setting string) Option {
	return func(s *settings) { s.columns = append(s.columns, setting) }
}

// AddBridge makes a bridge on the lab's datapath.
func (h *Host) AddBridge(name string) *Bridge {
	if !h.HasOpenVSwitch() {
		return h.AddLinuxBridge(name)
	}
	kind := "netdev"
	if h.lab.Datapath == Kernel {
		kind = "system"
	}
	h.Vsctl("add-br", name, "--", "set", "bridge", name, "datapath_type="+kind)
	b := &Bridge{Host: h, Name: name}
	// ovs-vsctl succeeds even when the datapath could not be made.
	if _, err := h.Output("ovs-appctl", "bridge/dump-flows", name); err != nil {
		h.lab.Check(fmt.Errorf("host %s: no bridge on the %s datapath:\n%s", h.Name, h.lab.Datapath, h.Vswitchd.Log()))
	}
	return b
}

// AddLinuxBridge makes a Linux bridge, whatever else the host has.
func (h *Host) AddLinuxBridge(name string) *Bridge {
	h.lab.Checkf(h.addLinuxBridge(name), "host %s: bridge %s", h.Name, name)
	return &Bridge{Host: h, Name: name, linux: true}
}

// AddPort puts an interface of the host on the bridge. A Linux bridge has no use for OFPort and ExternalID.
func (b *Bridge) AddPort(port *Interface, options ...Option) {
	s := applyOptions(options)
	if s.mtu != 0 {
		port.SetMTU(s.mtu)
	}
	if b.linux {
		port.check(b.Host.Netlink.LinkSetMaster(port.Link(), b.Host.Interface(b.Name).Link()))
		return
	}
	args := []string{"add-port", b.Name, port.Name}
	if len(s.columns) > 0 {
		args = append(append(args, "--", "set", "interface", port.Name), s.columns...)
	}
	b.Host.Vsctl(args...)
}

// AddGuest starts a VM on the bridge.
func (b *Bridge) AddGuest(name string, options ...Option) *Guest {
	return &Guest{Endpoint: b.addEndpoint(name, name, options), Bridge: b, Port: name}
}

// AddUplink cables a port straight to a new machine, and returns that far end.
func (b *Bridge) AddUplink(port string, options ...Option) *Endpoint {
	far := b.addEndpoint(b.Host.Name+"-"+port+"-far", port, options)
	b.Uplinks = append(b.Uplinks, far.NIC.Peer)
	return far
}

func (b *Bridge) addEndpoint(name, port string, options []Option) *Endpoint {
	l := b.Host.lab
	cable := b.Host.Cable(port, l.AddNamespace(name), endpointInterface)
	endpoint := l.newEndpoint(cable.Peer, applyOptions(options))
	b.AddPort(cable, options...)
	return endpoint
}

// A Switch is what an uplink plugs into: a Fabric, or a Bridge acting as a switch.
type Switch interface {
	Plug(n *Namespace, name string) *Interface
}

// AddUplinkTo cables a port to a switch, and returns the host's end.
func (b *Bridge) AddUplinkTo(to Switch, port string, options ...Option) *Interface {
	uplink := to.Plug(b.Host.Namespace, port)
	b.AddPort(uplink, options...)
	b.Uplinks = append(b.Uplinks, uplink)
	return uplink
}

// Plug cables a new interface of n to a new port of the bridge, and returns n's end.
func (b *Bridge) Plug(n *Namespace, name string) *Interface {
	near := n.Cable(name, b.Host.Namespace, fmt.Sprintf("swp%d", n.lab.Next("port of "+b.Host.Name)))
	b.AddPort(near.Peer)
	return near
}

// Enrol runs the three commands with which an operator hands a bridge to
// smallfirst. It does not wait for the controller to act.
func (b *Bridge) Enrol(controllers ...*Controller) {
	b.Host.SetManager(controllers...)
	b.Host.Vsctl("set", "bridge", b.Name, "external_ids:smallfirst=true")
	for _, uplink := range b.Uplinks {
		b.Host.Vsctl("set", "interface", uplink.Name, "external_ids:smallfirst-role=uplink")
	}
}

// Unenrol takes the bridge back.
func (b *Bridge) Unenrol() {
	b.Host.Vsctl("remove", "bridge", b.Name, "external_ids", "smallfirst")
}

// Flows lists the bridge's flows, sorted and without counters.
func (b *Bridge) Flows() string {
	var flows []string
	for flow := range strings.Lines(b.Host.Ofctl("--no-stats", "--no-names", "dump-flows", b.Name)) {
		flows = append(flows, strings.TrimSpace(flow))
	}
	slices.Sort(flows)
	return strings.Join(flows, "\n")
}

// Meters is the output of ovs-ofctl dump-meters.
func (b *Bridge) Meters() string { return b.Host.Ofctl("dump-meters", b.Name) }

// AddFlows adds flows written as ovs-ofctl takes them.
func (b *Bridge) AddFlows(flows ...string) {
	for _, flow := range flows {
		b.Host.Ofctl("add-flow", b.Name, flow)
	}
}

// OFPort returns the OpenFlow number of a port.
func (b *Bridge) OFPort(port string) int {
	number, err := strconv.Atoi(b.Host.Vsctl("get", "interface", port, "ofport"))
	b.Host.lab.Checkf(err, "number of port %s", port)
	return number
}

// Remove takes the guest's port off its bridge and unplugs it.
func (g *Guest) Remove() {
	if !g.Bridge.linux {
		g.Bridge.Host.Vsctl("del-port", g.Bridge.Name, g.Port)
	}
	g.Unplug()
}
