package topology

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/lab/process"
)

// An Agent is the real smallfirst-host run, which drives the eBPF engine.
type Agent struct {
	*process.Process
	Host *Host
	// StateDir holds its journal and its last policy.
	StateDir string
}

// StartAgent runs the command with which an operator hands bridges and their uplinks to the eBPF
// engine. It does not wait for the agent to act. The arguments follow the lab's own.
func (h *Host) StartAgent(controllers []*Controller, bridges []*Bridge, args ...string) *Agent {
	a := &Agent{Host: h, StateDir: h.lab.Dir("agent")}
	own := []string{"--name", h.Name}
	for _, c := range controllers {
		own = append(own, "--controller", c.ManagerTarget())
	}
	for _, b := range bridges {
		own = append(own, "--bridge", b.Name)
		for _, uplink := range b.Uplinks {
			own = append(own, "--uplink", uplink.Name)
		}
	}
	a.Process = h.Start(h.lab.Binary("smallfirst-host"), a.command("run", slices.Concat(own, args)...)...)
	return a
}

// command keeps the helper to the lab's host, and away from the machine's scheduler.
func (a *Agent) command(name string, args ...string) []string {
	return append([]string{name, "--state-dir", a.StateDir, "--ovs-rundir", a.Host.RunDir, "--scheduler", "off"}, args...)
}

// Restore stops the agent, and undoes all that it did, as removing the package does.
func (a *Agent) Restore() {
	if a.Running() {
		a.Host.lab.Checkf(a.Stop(), "stopping %s", a.Name)
	}
	a.Host.Run(a.Path, a.command("restore")...)
}
