package problem

import (
	"cmp"

	"github.com/smallfirst/smallfirst/internal/status"
)

// RenameAgent is the remedy for an agent whose name will not do. The new one may be left open.
func RenameAgent(name string) string {
	return "restart smallfirst-host with --name=" + ShellWord(cmp.Or(name, "NAME"))
}

// BadAgent is for a peer that began as an agent does, and did not go on so.
func BadAgent(err error) status.HostProblem {
	return newProblem("bad_agent", "", "run a smallfirst-host that is no newer than the controller", "its agent could not be understood: %v", err)
}

// AgentOffline is for a host whose database is connected, and whose agent no longer is.
func AgentOffline() status.HostProblem {
	return newProblem("offline", "", "systemctl start smallfirst-host",
		"the host's agent is not connected; unless it was restored, its bridges go on tagging as they were last told")
}

// DatabaseOffline is for a host whose agent is connected, and whose database no longer is.
func DatabaseOffline() status.HostProblem {
	return newProblem("offline", "", "on the host, check that this lists the controllers that the agent dials: ovs-vsctl list manager",
		"the host's database is not connected; its bridges go on tagging as they were last told")
}
