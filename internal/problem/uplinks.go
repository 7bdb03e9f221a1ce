package problem

import (
	"cmp"
	"fmt"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// NoUplink names the likely interface, if there is one, and the bridge that has to be enrolled for it.
func NoUplink(bridge, likely, itsBridge string) status.HostProblem {
	remedy := SetRole(cmp.Or(likely, "IFACE"), "uplink")
	if itsBridge != "" {
		remedy += " && " + Enrol(itsBridge)
	}
	return newProblem("no_uplink", bridge, remedy, "bridge %s has no uplink, so no port of it serves small packets first", bridge)
}

// QueueNumber is for another QoS row that would catch our small packets.
func QueueNumber(port string, queue int) status.HostProblem {
	return newProblem("queue_number", "", command("ovs-vsctl remove qos %s queues ", port)+fmt.Sprint(queue),
		"small packets are not put in queue %d, because the QoS of port %s uses that number too; until it is free, only smallfirst-host can pick the uplink's queue", queue, port)
}

// QueuesMissing is for queues that the database has and the port does not.
func QueuesMissing(bridge, uplink string) status.HostProblem {
	return newProblem("queues_missing", bridge, command("ovs-vsctl clear port %s qos", uplink),
		"uplink %s does not have our queues: something has replaced its root qdisc, or the kernel lacks HTB; clearing its QoS has them made anew", uplink)
}

// NoQueues is why an uplink gets none of our queues.
type NoQueues struct{ reason, remedy string }

// On makes it the problem of one uplink.
func (n NoQueues) On(bridge, uplink string) status.HostProblem {
	return newProblem("no_queues", bridge, n.remedy, "no queues were added to uplink %s: %s", uplink, n.reason)
}

// QueuesDeclined is the operator's own choice, and so has no remedy.
func QueuesDeclined(value string) NoQueues {
	return NoQueues{reason: "it is marked smallfirst-queues=" + value}
}

// QueuesNotPhysical is for a port without a qdisc of its own.
func QueuesNotPhysical(iface, kind string) NoQueues {
	return NoQueues{fmt.Sprintf("packets do not wait in a port of type %s, so the uplink is the physical port underneath", kind), SetRole(iface, "ignore")}
}

// QueuesForeign is for a port that has someone else's queues.
func QueuesForeign(port string) NoQueues {
	return NoQueues{"it has a QoS row that is not ours", command("ovs-vsctl clear port %s qos", port)}
}

// QueuesBadRate is for a stated speed that cannot be read.
func QueuesBadRate(iface, why string) NoQueues {
	return NoQueues{"smallfirst-link-rate: " + why, QueuesUnknownRate(iface).remedy}
}

// QueuesUnknownRate is for a link that does not tell its speed.
func QueuesUnknownRate(iface string) NoQueues {
	return NoQueues{"its speed is unknown, and a guess could slow it", command("ovs-vsctl set interface %s external_ids:smallfirst-link-rate=RATE", iface)}
}

// QueuesTooFast is for a link whose speed overflows in old releases.
func QueuesTooFast(host string, rate policy.Rate) NoQueues {
	return NoQueues{
		fmt.Sprintf("Open vSwitch before 3.2 would cap it below %s; upgrade it, or leave the queues to smallfirst-host", rate),
		command("smallfirst overrides set %s --host %s --uplink-queues=false", "queues-"+host, host),
	}
}
