package api

import (
	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

// Switch is a physical switch that queues by the tag. A write ignores its status.
type Switch = status.Switch

// SwitchState says how a switch compares with what it should be.
type SwitchState = status.SwitchState

// The states of a switch.
const (
	SwitchPending = status.SwitchPending // the latest change has not been confirmed yet
	SwitchApplied = status.SwitchApplied // read back, and found right
	SwitchDrifted = status.SwitchDrifted // was right, and someone else has changed it
	SwitchFailed  = status.SwitchFailed  // cannot be reached, refuses a change, or has conflicting QoS
	SwitchManual  = status.SwitchManual  // configured by hand, from its plan
)

// SwitchStatus is what was last seen of a switch.
type SwitchStatus = status.SwitchStatus

// QueueCounter counts what one port has sent and dropped in one class.
type QueueCounter = status.QueueCounter

// SwitchPlan is what it would take to make a switch right: Changes for a switch that smallfirst
// configures, or Commands and Undo for one that is configured by hand.
type SwitchPlan = status.SwitchPlan

// SwitchChange is one step of a plan.
type SwitchChange = status.SwitchChange

// SwitchConfig is what an operator says about a switch.
type SwitchConfig = spec.SwitchConfig

// SwitchPort is a port that sends small packets first.
type SwitchPort = spec.SwitchPort

// SwitchCredentials hold no secret. Each field but Username is a reference, file:NAME or env:NAME,
// that the controller resolves whenever it connects.
type SwitchCredentials = spec.SwitchCredentials

// SwitchQueues name a device's queues, where the vendor's usual names will not do.
type SwitchQueues = spec.SwitchQueues
