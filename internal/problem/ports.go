package problem

import (
	"cmp"

	"github.com/smallfirst/smallfirst/internal/status"
)

// Enrol is the command that enrols a bridge.
func Enrol(bridge string) string {
	return command("ovs-vsctl set bridge %s external_ids:smallfirst=true", bridge)
}

func unenrol(bridge string) string {
	return command("ovs-vsctl remove bridge %s external_ids smallfirst", bridge)
}

// SetRole is the command that gives a role to the port that has an interface.
func SetRole(iface, role string) string {
	return command("ovs-vsctl set interface %s external_ids:smallfirst-role=%s", iface, role)
}

// NoBridge names the bridge to enrol, if there is an obvious one.
func NoBridge(candidate string) status.HostProblem {
	return newProblem("no_bridge", "", Enrol(cmp.Or(candidate, "BRIDGE")), "no bridge is enrolled")
}

// BadEnrolment is for an enrolment key that cannot be read.
func BadEnrolment(bridge, value string) status.HostProblem {
	return newProblem("bad_setting", bridge, Enrol(bridge), "bridge %s has external_ids:smallfirst=%q, which is neither true nor false", bridge, value)
}

// BadRole is for a role that cannot be read, and that likely meant another.
func BadRole(bridge, iface, role, likely string) status.HostProblem {
	return newProblem("bad_setting", bridge, SetRole(iface, likely), "%s is ignored, because its role %q is none of guest, uplink and ignore", iface, role)
}

// PatchGuest is for a patch port that is marked as a guest.
func PatchGuest(bridge, iface string) status.HostProblem {
	return newProblem("bad_setting", bridge, SetRole(iface, "ignore"),
		"%s is a patch port, and cannot be a guest; enrol the bridge at its other end instead", iface)
}

// UnmarkedNIC is for a port that is a guest by default, and should probably not be.
func UnmarkedNIC(bridge, iface string) status.HostProblem {
	return newProblem("unmarked_nic", bridge, SetRole(iface, "uplink"),
		"%s looks like a NIC but has no role, so it is taken for a guest, and what comes in by it is retagged; mark it as an uplink or, if it is one, as a guest", iface)
}

// IgnoredVM is for an internal port that seems to lead to a VM.
func IgnoredVM(bridge, iface string) status.HostProblem {
	return newProblem("ignored_vm", bridge, SetRole(iface, "guest"), "%s seems to lead to a VM, but is ignored as an internal port, so that VM chooses its own DSCP", iface)
}

// TooManyGuests is for a guest beyond a host's limit.
func TooManyGuests(bridge, iface string, limit int) status.HostProblem {
	return newProblem("too_many_guests", bridge, SetRole(iface, "ignore"), "%s is not classified, because the host has more than %d guests", iface, limit)
}

// TunnelTag is for a tunnel that hides the tag.
func TunnelTag(bridge, iface string) status.HostProblem {
	return newProblem("tunnel_tag", bridge, command("ovs-vsctl set interface %s options:tos=inherit", iface),
		"tunnel %s does not copy the tag to its outer header", iface)
}
