package problem

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/smallfirst/smallfirst/internal/status"
)

const upgrade = "upgrade Open vSwitch to release 2.16 or later"

// TooOld is for a release that cannot run our pipeline.
func TooOld(bridge, version string) status.HostProblem {
	return newProblem("too_old", bridge, upgrade, "Open vSwitch %s lacks service controllers or conntrack timeouts", cmp.Or(version, "here"))
}

// LooseMeters is for a release whose buckets are deeper than asked.
func LooseMeters(version string) status.HostProblem {
	return newProblem("loose_meters", "", upgrade, "the meters of Open vSwitch %s may allow a whole second of the rate on top of the burst", version)
}

// NoTimeouts is for a kernel that ignores our zones' timeouts.
func NoTimeouts() status.HostProblem {
	return newProblem("no_timeouts", "", "boot Linux 5.2 or later, built with CONFIG_NF_CONNTRACK_TIMEOUT",
		"the kernel datapath has no timeout policies, so our conntrack entries last minutes, and a busy guest fills its zone")
}

func allowOpenFlow15(bridge string) string {
	return command("ovs-vsctl add bridge %s protocols OpenFlow15", bridge)
}

// Protocols is for a bridge that does not speak our OpenFlow.
func Protocols(bridge string, protocols []string) status.HostProblem {
	return newProblem("protocols", bridge, allowOpenFlow15(bridge), "bridge %s allows only %s, and smallfirst needs OpenFlow15", bridge, strings.Join(protocols, ", "))
}

// Stranded is for flows of ours on a bridge that no longer speaks our OpenFlow.
func Stranded(bridge string) status.HostProblem {
	return newProblem("stranded", bridge, allowOpenFlow15(bridge), "our flows are still on bridge %s, and cannot be changed or removed without OpenFlow15", bridge)
}

// Offload is for a host that hands its flows to the NIC.
func Offload(bridge string) status.HostProblem {
	return newProblem("hw_offload", bridge, "ovs-vsctl remove open_vswitch . other_config hw-offload",
		"hardware offload is on, and no NIC can run our flows, so bridge %s is left alone; turning it off takes full effect when ovs-vswitchd next starts", bridge)
}

// OwnedByOVN is for OVN's integration bridge.
func OwnedByOVN(bridge string) status.HostProblem {
	return newProblem("clash", bridge, unenrol(bridge),
		"bridge %s belongs to OVN, which leaves no register free and removes flows that it does not know; the eBPF engine works there: smallfirst-host run --controller TARGET --bridge %s",
		bridge, ShellWord(bridge))
}

// Clash is for a resource that the bridge's own flows use. If found, free is a value
// of the setting that would keep clear of them.
func Clash(bridge, kind string, number uint32, setting string, free uint32, found bool) status.HostProblem {
	if !found {
		return newProblem("clash", bridge, unenrol(bridge), "bridge %s already uses %s %d, and no %s range is free, so smallfirst cannot share it", bridge, kind, number, kind)
	}
	return newProblem("clash", bridge, fmt.Sprintf("restart smallfirst serve with --%s=%d", setting, free), "bridge %s already uses %s %d", bridge, kind, number)
}

const lowerPriorities = "keep the bridge's own flows in table 0 at priority 65533 or lower"

// Outranked is for flows that take packets before ours do.
func Outranked(bridge string) status.HostProblem {
	return newProblem("outranked", bridge, lowerPriorities, "bridge %s has flows with a priority as high as ours, whose packets may keep the guest's own DSCP", bridge)
}

// Intercepts is for a flow that would mistake our conntrack state for its own.
func Intercepts(bridge string) status.HostProblem {
	return newProblem("clash", bridge, lowerPriorities, "bridge %s has a flow of priority 65535 that would act on our conntrack state", bridge)
}

// TableMiss is for a controller that relies on misses in table 0.
func TableMiss(bridge string) status.HostProblem {
	return newProblem("table_miss", bridge, command("ovs-ofctl -O OpenFlow15 add-flow %s 'priority=0,actions=controller(reason=no_match)'", bridge),
		"bridge %s has a controller but no flow that matches every packet; behind our flows a miss would be dropped, not sent to it", bridge)
}

// FailOpen is for a standalone bridge whose own controller is away.
func FailOpen(bridge, targets string) status.HostProblem {
	return newProblem("fail_open", bridge, "bring back the bridge's own controller, "+targets,
		"bridge %s has lost its own controller; within 15 s it fails open, and a hidden flow then forwards every packet untagged", bridge)
}

// Telemetry is for sFlow, NetFlow and IPFIX, which read a packet's way out before our verdict is in.
func Telemetry(host, bridge, exporter string) status.HostProblem {
	return newProblem("telemetry", bridge, command("smallfirst overrides set %s --host %s --mode observe", "observe-"+host, host),
		"%s on bridge %s exports small packets as dropped, although they are delivered; turn that off or, as the remedy does, only observe", exporter, bridge)
}

// NotConnected is for a bridge that has not dialled us.
func NotConnected(bridge, dialler, target string) status.HostProblem {
	return newProblem("not_connected", bridge, "check that ovs-vswitchd runs and can reach that address, or give serve another with --advertise",
		"bridge %s has not connected to %s", dialler, target)
}

// NotLeft is for a bridge that should hold nothing of ours, and cannot be reached.
func NotLeft(bridge, target string) status.HostProblem {
	return newProblem("stranded", bridge, NotConnected(bridge, bridge, target).Remedy,
		"our flows may still be on bridge %s, and cannot be removed until it connects to %s", bridge, target)
}

// NoMeterBridge is for a meter bridge that ovs-vswitchd has not made.
func NoMeterBridge(bridge, why string) status.HostProblem {
	return newProblem("no_meter_bridge", bridge, "see ovs-vswitchd.log on the host",
		"the bridge that is to hold the meters of %s has not come up: %s", bridge, cmp.Or(why, "ovs-vswitchd has not made it"))
}

// NoMeters is for a datapath that reports none.
func NoMeters(bridge string) status.HostProblem {
	return newProblem("no_meters", bridge, "use Linux 5.2 or later; if meters worked before, ovs-ctl force-reload-kmod empties the datapath",
		"bridge %s reports no support for meters, which also happens when ovs-vswitchd restarts over a kernel datapath that still holds many", bridge)
}

// MetersFull is for a datapath that has refused a meter.
func MetersFull(bridge string) status.HostProblem {
	return newProblem("meters_full", bridge, "remove meters that are not needed, or lower serve --max-pairs-per-source",
		"the datapath of bridge %s has no room for more meters: new pairs share their guest's bucket, and new guests are large", bridge)
}

// TableFull is for a flow table that has refused one of our flows.
func TableFull(bridge string, table uint8) status.HostProblem {
	return newProblem("table_full", bridge, fmt.Sprintf(`ovs-vsctl clear flow_table "$(ovs-vsctl get bridge %s flow_tables:%d)" flow_limit`, ShellWord(bridge), table),
		"table %d of bridge %s has reached its flow_limit (OFPFMFC_TABLE_FULL), and has no room for our flows", table, bridge)
}

// Fight is for repairs that keep being undone.
func Fight(bridge string) status.HostProblem {
	return newProblem("fight", bridge, "stop the agent that does so, or take the bridge out of smallfirst",
		"something keeps changing our flows or meters on bridge %s; we restore them ever more slowly", bridge)
}

// OpenFlow is for any other change that the switch refused.
func OpenFlow(bridge string, err error) status.HostProblem {
	return newProblem("openflow_error", bridge, "see ovs-vswitchd.log on the host", "bridge %s: %v", bridge, err)
}
