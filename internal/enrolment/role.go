package enrolment

import (
	"regexp"
	"slices"
	"strings"
)

// Role is what a port is for.
type Role string

// The roles, as operators write them.
const (
	Guest  Role = "guest"
	Uplink Role = "uplink"
	Ignore Role = "ignore"
)

// Why is how a port came by its role.
type Why int

// A port has the role that it is marked with, unless that cannot be, or else one by its kind.
const (
	Marked Why = iota
	UnknownRole
	PatchMarkedGuest
	// LabelledByHypervisor is a guest with a VM's or a logical port's id, or a MAC address.
	LabelledByHypervisor
	// Unmarked is a guest for want of any other sign, and UnmarkedNIC one that looks like a NIC.
	Unmarked
	UnmarkedNIC
	// Internal is ignored as the host's own, and InternalWithVM although it seems to lead to a VM.
	Internal
	InternalWithVM
	BridgesOwn
	Tunnel
	Patch
	Bond
	// MadeByUs is the patch port to our meter bridge.
	MadeByUs

	// The rest are an agent's. Their numbers cross the channel, so new ones go last.
	NamedByFlag
	// GuestDevice is a tap or veth on a Linux bridge, and NotAGuestDevice any other kind.
	GuestDevice
	NotAGuestDevice
	// BetweenBridges is either end of a veth that joins two of the agent's bridges.
	BetweenBridges
)

var (
	// nicName matches what udev, the kernel and bonding tools call a host's NICs, and VLANs on them.
	nicName = regexp.MustCompile(`^(eth\d|en[ospxPd][0-9a-f]|em\d|p\dp\d|bond\d|team\d|ib\d|ibp\d)`)
	// firewallLink matches the port behind which Proxmox puts a VM that has a firewall.
	firewallLink = regexp.MustCompile(`^fwln\d+[oi]\d+$`)
)

func roleOf(p Port, bridge string, ours bool) (Role, Why) {
	stated, first := Role(strings.ToLower(p.StatedRole)), p.Interfaces[0]
	switch {
	case ours:
		return Ignore, MadeByUs
	case stated == Guest && p.IsPatch():
		// Our meters would run inside the other bridge's actions, and could drop its packets.
		return Ignore, PatchMarkedGuest
	case stated == Guest || stated == Uplink || stated == Ignore:
		return stated, Marked
	case stated != "":
		return Ignore, UnknownRole
	case p.Tunnel:
		return Ignore, Tunnel
	case p.IsPatch():
		return Ignore, Patch
	case p.Name == bridge:
		return Ignore, BridgesOwn
	case p.Type == "internal" && (first.VMID != "" || firewallLink.MatchString(p.Name)):
		return Ignore, InternalWithVM
	case p.Type == "internal":
		return Ignore, Internal
	case len(p.Interfaces) > 1:
		return Ignore, Bond
	case first.VMID != "" || first.PortID != "" || first.MAC != [6]byte{}:
		return Guest, LabelledByHypervisor
	case looksLikeNIC(p):
		return Guest, UnmarkedNIC
	}
	return Guest, Unmarked
}

func looksLikeNIC(p Port) bool {
	guestDrivers := []string{"", "tun", "veth", "vif", "netkit"}
	return p.Type == "dpdk" || nicName.MatchString(p.Name) || p.IsKernelDevice() && !slices.Contains(guestDrivers, p.Interfaces[0].Driver)
}

// LikelyUplinks lists the ports without a role that seem to lead out of the host.
func (b Bridge) LikelyUplinks() (ports []Port) {
	for _, p := range b.Ports {
		if p.Why == UnmarkedNIC || p.Why == Bond || p.Why == NotAGuestDevice {
			ports = append(ports, p)
		}
	}
	return ports
}
