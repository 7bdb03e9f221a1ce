package problem

import (
	"fmt"

	"github.com/smallfirst/smallfirst/internal/status"
)

const agentLog = "see the log of smallfirst-host on the host"

// MissingBridge is for a --bridge that does not exist, or not yet.
func MissingBridge(bridge string) status.HostProblem {
	return newProblem("missing_bridge", bridge, "create the bridge, or restart smallfirst-host with the right --bridge",
		"there is no bridge %s, of Linux or of a running Open vSwitch; its guests are classified as soon as there is", bridge)
}

// NoDatabase is for an agent that cannot follow Open vSwitch's ports.
func NoDatabase(bridge string) status.HostProblem {
	return newProblem("no_database", bridge, "start ovsdb-server, or restart smallfirst-host with the right --ovs-rundir",
		"Open vSwitch's database does not answer, so new guests of bridge %s are not classified; the others still are", bridge)
}

// TwoEngines is for a --bridge that the OpenFlow engine has.
func TwoEngines(bridge string) status.HostProblem {
	return newProblem("two_engines", bridge, unenrol(bridge),
		"the OpenFlow engine has bridge %s, so the agent leaves it alone; after the remedy the agent takes over, once a controller that is the host's manager has removed its flows", bridge)
}

// UserspaceDatapath is for a bridge whose packets no program in the kernel can change.
func UserspaceDatapath(bridge string) status.HostProblem {
	return newProblem("no_hook", bridge, "restart smallfirst-host without this --bridge, and enrol the bridge with the OpenFlow engine",
		"bridge %s is on the userspace datapath, whose ports, vhost-user included, have no hook for the eBPF engine; the OpenFlow engine works there", bridge)
}

// NoHook is for a guest whose packets do not come in by a device of the kernel's.
func NoHook(bridge, iface, kind string) status.HostProblem {
	return newProblem("no_hook", bridge, SetRole(iface, "ignore"),
		"%s is a port of type %s, which has no hook for the eBPF engine, so its guest chooses its own DSCP; the OpenFlow engine can classify it, and the remedy accepts that it is not", iface, kind)
}

const stopOffload = "ovs-vsctl remove open_vswitch . other_config hw-offload"

// OffloadedPort is for the representor of a virtual function.
func OffloadedPort(bridge, iface string) status.HostProblem {
	return newProblem("no_hook", bridge, stopOffload,
		"%s is an SR-IOV port whose packets the NIC forwards, so its guest chooses its own DSCP; neither the eBPF nor the OpenFlow engine sees them while hardware offload is on", iface)
}

// OffloadBesideAgent is for a host that hands its flows to the NIC.
func OffloadBesideAgent(bridge string) status.HostProblem {
	return newProblem("hw_offload", bridge, stopOffload,
		"hardware offload is on, and what a NIC forwards for bridge %s passes neither our programs nor our queues; turning it off takes full effect when ovs-vswitchd next starts", bridge)
}

// OldKernel is for a kernel that cannot run the program.
func OldKernel(bridge string, err error) status.HostProblem {
	return newProblem("old_kernel", bridge, "boot Linux 5.15 or later, or enrol the bridge with the OpenFlow engine instead",
		"the kernel cannot run the eBPF engine: %v", err)
}

// Program is for any other failure to put the program on a port, or to take it off.
func Program(bridge, what string, err error) status.HostProblem {
	return newProblem("ebpf_error", bridge, agentLog+"; it needs CAP_NET_ADMIN and CAP_SYS_ADMIN, and tries again every second", "%s: %.500s", what, err)
}

// ProgramFight is for a program that keeps being removed.
func ProgramFight(bridge, iface string) status.HostProblem {
	return newProblem("fight", bridge, "stop what deletes the port's ingress qdisc or programs; from Linux 6.6 ours needs no qdisc",
		"something keeps removing our program from %s, whose packets keep the guest's own DSCP until we put it back", iface)
}

// ProgramUnparsed is for frames in which the program finds no IP header.
func ProgramUnparsed(bridge, iface string) status.HostProblem {
	return newProblem("unparsed_frames", bridge, "if the guest has no need of them, drop them in the bridge's flows or firewall",
		"%s sends frames, such as MPLS, in which the eBPF engine finds no IP header, so any DSCP in them is the guest's own", iface)
}

// PolicyNotKept is for a last policy that cannot be written.
func PolicyNotKept(err error) status.HostProblem {
	return newProblem("policy_not_kept", "", "make room in the state directory of smallfirst-host, or make it writable",
		"after a reboot the host would not start from this policy: %v", err)
}

// OVNTunnelTag is for all of OVN's tunnels.
func OVNTunnelTag(bridge string) status.HostProblem {
	return newProblem("tunnel_tag", bridge, "ovs-vsctl set open_vswitch . external_ids:ovn-encap-tos=inherit",
		"OVN's tunnels do not copy the tag to their outer header")
}

// NeutronTunnelTag is for all tunnels of Neutron's Open vSwitch agent.
func NeutronTunnelTag(bridge string) status.HostProblem {
	return newProblem("tunnel_tag", bridge, "set dscp_inherit = true under [agent] in openvswitch_agent.ini, and restart neutron-openvswitch-agent",
		"Neutron's tunnels do not copy the tag to their outer header")
}

// DeviceTunnelTag is for a tunnel that is a device of the kernel's.
func DeviceTunnelTag(bridge, device, kind string) status.HostProblem {
	return newProblem("tunnel_tag", bridge, command("ip link set dev %s type %s tos inherit", device, kind),
		"tunnel %s does not copy the tag to its outer header", device)
}

// NoUplinkFlag is for an agent that has been given no uplink.
func NoUplinkFlag(bridge, likely string) status.HostProblem {
	return newProblem("no_uplink", bridge, command("restart smallfirst-host with --uplink %s", likely),
		"bridge %s has no uplink, so no port serves its small packets first", bridge)
}

const rightUplink = "restart smallfirst-host with an --uplink that names the NIC or bond"

// MissingUplink is for an --uplink that does not exist, or not yet.
func MissingUplink(name string) status.HostProblem {
	return newProblem("no_uplink", "", rightUplink, "there is no interface %s to serve small packets first", name)
}

// QueuesNotHere is for an uplink that hands each packet on to another device.
func QueuesNotHere(kind string) NoQueues {
	return NoQueues{fmt.Sprintf("packets do not wait in a port of type %s, but in the physical port underneath", kind), rightUplink}
}

// QueuesNoDevice is for a port of Open vSwitch whose device is gone.
func QueuesNoDevice() NoQueues { return NoQueues{"its device does not exist", rightUplink} }

// QueuesOfOpenFlow is for an uplink on a bridge of the other engine's.
func QueuesOfOpenFlow() NoQueues {
	return NoQueues{"it is on a bridge that the OpenFlow engine has", "mark it as that bridge's uplink, and restart smallfirst-host without this --uplink"}
}

// QueuesOfOVN is for the port on which OVN keeps its tenants' minimum rates. Theirs win, so there is no remedy.
func QueuesOfOVN() NoQueues {
	return NoQueues{reason: "it is marked ovn-egress-iface, so its queues are OVN's"}
}

// QueuesForeignQdisc is for a device that has someone else's queues.
func QueuesForeignQdisc(device, kind string) NoQueues {
	return NoQueues{fmt.Sprintf("someone else has set up the %s qdisc at the root of %s", kind, device), command("tc qdisc del dev %s root", device)}
}

// QueuesFailed is for queues that are wanted and are not there.
func QueuesFailed(bridge, uplink, why string) status.HostProblem {
	return newProblem("queues_missing", bridge, "run smallfirst-host status on the host", "uplink %s does not have our queues: %.500s", uplink, why)
}
