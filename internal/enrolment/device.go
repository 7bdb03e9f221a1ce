package enrolment

import (
	"slices"
	"strconv"

	"github.com/smallfirst/smallfirst/policy"
)

// Device is a network device, as an agent finds it in its host's kernel.
type Device struct {
	Index int
	Name  string
	// Kind is as ip-link spells it, "vif" for a Xen guest's, and "device" for hardware.
	Kind string
	// Master is the index of its bridge or bond, and Peer that of a veth's other end if that is on the host.
	Master, Peer int
	Up           bool
	// InheritsTag is set on a tunnel whose outer header gets the DSCP.
	InheritsTag bool
}

// The kinds of device that a bridge can be.
const (
	LinuxBridge = "bridge"
	OVSDevice   = "openvswitch"
)

// LinuxDatapath is the Datapath of a Linux bridge.
const LinuxDatapath = "linux"

func (d Device) leadsToGuest() bool {
	return slices.Contains([]string{"tun", "veth", "vif", "netkit"}, d.Kind)
}

func (d Device) isTunnel() bool {
	return slices.Contains([]string{"vxlan", "geneve", "gretap"}, d.Kind)
}

// queuesPackets is false for a device that hands each packet straight to another.
func (d Device) queuesPackets() bool {
	return !d.isTunnel() && !slices.Contains([]string{"vlan", "macvlan", "ipvlan", LinuxBridge, OVSDevice}, d.Kind)
}

// port makes a port of a device that Open vSwitch does not have.
func (d Device) port() Port {
	id := strconv.Itoa(d.Index)
	p := Port{
		ID: id, Name: d.Name, Type: "system", Role: Ignore, Why: NotAGuestDevice,
		Interfaces: []Interface{{ID: id, Name: d.Name, Number: uint32(d.Index), Up: d.Up, Kind: d.Kind}},
	}
	switch {
	case d.leadsToGuest():
		p.Role, p.Why = Guest, GuestDevice
	case d.isTunnel():
		p.Why, p.Tunnel, p.InheritsTag, p.TunnelMaker = Tunnel, true, d.InheritsTag, MadeByIPLink
	}
	return p
}

// Link is what an agent has to know of an uplink's device, and of no other.
type Link struct {
	// Speed is 0 if unknown.
	Speed policy.Rate
	// ForeignQdisc, unless empty, is the kind of a root qdisc that someone else has set up.
	ForeignQdisc string
}
