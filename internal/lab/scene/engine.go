package scene

import (
	"github.com/smallfirst/smallfirst/internal/lab"
)

// An Engine is what a scene must know of one way of classifying. All else, such as
// whether a guest is classified yet, it learns from the API.
type Engine interface {
	// Enrol hands a bridge to the engine, and Unenrol takes it back. Neither waits.
	Enrol(*lab.Bridge, *lab.Controller)
	Unenrol(*lab.Bridge)
	// Settle waits until the datapath has caught up with what the host has confirmed.
	Settle(*lab.Host)
}

// OpenFlow is the engine that the controller drives through Open vSwitch.
type OpenFlow struct{}

func (OpenFlow) Enrol(bridge *lab.Bridge, controller *lab.Controller) { bridge.Enrol(controller) }

func (OpenFlow) Unenrol(bridge *lab.Bridge) { bridge.Unenrol() }

// Settle waits for two passes over the datapath's cache, since the first may have begun too early.
func (OpenFlow) Settle(host *lab.Host) {
	for range 2 {
		host.Appctl("revalidator/wait")
	}
}
