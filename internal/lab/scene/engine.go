package scene

import (
	"fmt"
	"os"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// An Engine is what a scene must know of one way of classifying. All else, such as
// whether a guest is classified yet, it learns from the API.
type Engine interface {
	// StateLinkRate gives an uplink its speed, before the enrolment.
	StateLinkRate(uplink *lab.Interface, rate policy.Rate)
	// Enrol hands one host's bridges to the engine, and Unenrol takes one back. Neither waits.
	Enrol(*lab.Controller, ...*lab.Bridge)
	Unenrol(*lab.Bridge)
	// GuardOffloads takes any further step that the manual asks for against tiny segments.
	GuardOffloads(*lab.Lab, *lab.Host)
	// Settle waits until the datapath has caught up with what the host has confirmed.
	Settle(*lab.Host)
	// Accepted is what the controller logs each time that it has the host.
	Accepted() string
	// Leak is the engine's own bound, in bursts, where a test allows so many of any engine.
	Leak(allowed float64) float64
	// ClassifiesAllIP is set if stacked VLANs, fragments, RSTs and every protocol are small within the rate.
	ClassifiesAllIP() bool
}

// EngineVariable names the environment variable that chooses a new scene's engine.
const EngineVariable = "SMALLFIRST_LAB_ENGINE"

// chooseEngine also moves the eBPF engine off the userspace datapath, where it cannot run.
func chooseEngine(l *lab.Lab) Engine {
	switch name := os.Getenv(EngineVariable); name {
	case "", status.EngineOpenFlow:
	case status.EngineEBPF:
		if l.Datapath == lab.Userspace {
			l.Datapath = lab.LinuxBridge
		}
		return &EBPF{}
	default:
		l.Check(fmt.Errorf("%s is %q; it must be %s or %s", EngineVariable, name, status.EngineOpenFlow, status.EngineEBPF))
	}
	return OpenFlow{}
}

// OpenFlow is the engine that the controller drives through Open vSwitch.
type OpenFlow struct{}

func (OpenFlow) StateLinkRate(uplink *lab.Interface, rate policy.Rate) {
	uplink.Namespace.Run("ovs-vsctl", "set", "interface", uplink.Name, "external_ids:smallfirst-link-rate="+rate.String())
}

func (OpenFlow) Enrol(controller *lab.Controller, bridges ...*lab.Bridge) {
	for _, bridge := range bridges {
		bridge.Enrol(controller)
	}
}

func (OpenFlow) Unenrol(bridge *lab.Bridge) { bridge.Unenrol() }

func (OpenFlow) GuardOffloads(l *lab.Lab, host *lab.Host) {
	host.Vsctl("set", "open_vswitch", ".", "other_config:vlan-limit=2")
	host.Run(l.Binary("smallfirst-host"), "apply", "--state-dir", l.Dir("helper"), "--ovs-rundir", host.RunDir, "--scheduler", "off")
}

// Settle waits for two passes over the datapath's cache, since the first may have begun too early.
func (OpenFlow) Settle(host *lab.Host) {
	for range 2 {
		host.Appctl("revalidator/wait")
	}
}

func (OpenFlow) Accepted() string { return "state=tagging" }

func (OpenFlow) Leak(allowed float64) float64 {
	if vm.Inside() {
		// Emulation can hold metered packets in a cache miss for long, and let them go together.
		return min(allowed+1, 3)
	}
	return allowed
}

func (OpenFlow) ClassifiesAllIP() bool { return false }

// EBPF is the engine that an agent runs on one host.
type EBPF struct {
	// Args are more flags for the agent.
	Args []string
	// Agent is set by Enrol.
	Agent *lab.Agent
}

// EBPFLeak is how many bursts a guest may run ahead of its rate, whatever it does.
const EBPFLeak = 1.1

func (e *EBPF) StateLinkRate(_ *lab.Interface, rate policy.Rate) {
	e.Args = append(e.Args, "--link-rate", rate.String())
}

func (e *EBPF) Enrol(controller *lab.Controller, bridges ...*lab.Bridge) {
	e.Agent = bridges[0].Host.StartAgent([]*lab.Controller{controller}, bridges, e.Args...)
}

// Unenrol takes all the agent's bridges back.
func (e *EBPF) Unenrol(*lab.Bridge) { e.Agent.Restore() }

// GuardOffloads has nothing to do, since the program charges for every segment.
func (*EBPF) GuardOffloads(*lab.Lab, *lab.Host) {}

// Settle has nothing to wait for, since no cache stands before the program.
func (*EBPF) Settle(*lab.Host) {}

func (*EBPF) Accepted() string { return "agent connected" }

func (*EBPF) Leak(allowed float64) float64 { return min(allowed, EBPFLeak) }

func (*EBPF) ClassifiesAllIP() bool { return true }
