package status

import (
	"time"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/policy"
)

// Switch is a physical switch that queues by the tag. A write ignores its status.
type Switch struct {
	Name string `json:"name"`
	// Revision grows with every write of this switch.
	Revision int64 `json:"revision,omitempty"`
	spec.SwitchConfig
	SwitchStatus
}

// SwitchState says how a switch compares with what it should be.
type SwitchState string

// The states of a switch.
const (
	SwitchPending SwitchState = "pending" // the latest change has not been confirmed yet
	SwitchApplied SwitchState = "applied" // read back, and found right
	SwitchDrifted SwitchState = "drifted" // was right, and someone else has changed it
	SwitchFailed  SwitchState = "failed"  // cannot be reached, refuses a change, or has conflicting QoS
	SwitchManual  SwitchState = "manual"  // configured by hand, from its plan
)

// SwitchStatus is what was last seen of a switch.
type SwitchStatus struct {
	State SwitchState `json:"state,omitempty"`
	// Deleting is set from a DELETE until the switch has been restored.
	Deleting bool `json:"deleting,omitempty"`
	// Error is why the latest attempt failed.
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// SmallDSCPs are the values that the switch was last confirmed to serve as small.
	SmallDSCPs []int `json:"small_dscps,omitempty"`
	// Repairs counts the times that drift was put right, and LastDrift is when it was last found.
	Repairs   int            `json:"repairs,omitempty"`
	LastDrift time.Time      `json:"last_drift,omitzero"`
	Checked   time.Time      `json:"checked,omitzero"`
	Counters  []QueueCounter `json:"counters,omitempty"`
}

// QueueCounter counts what one port has sent and dropped in one class.
type QueueCounter struct {
	Port    string       `json:"port"`
	Class   policy.Class `json:"class"`
	Packets uint64       `json:"packets"`
	Bytes   uint64       `json:"bytes"`
	Dropped uint64       `json:"dropped"`
}

// SwitchPlan is what it would take to make a switch right: Changes for a switch that smallfirst
// configures, or Commands and Undo for one that is configured by hand.
type SwitchPlan struct {
	Changes  []SwitchChange `json:"changes"`
	Commands []string       `json:"commands,omitempty"`
	Undo     []string       `json:"undo,omitempty"`
	// Comment begins a line that the switch's command line ignores.
	Comment  string   `json:"comment,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// SwitchChange is one step of a plan.
type SwitchChange struct {
	// Action is add, change or remove.
	Action string `json:"action"`
	Target string `json:"target"`
	Value  string `json:"value,omitempty"`
}
