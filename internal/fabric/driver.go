// Package fabric makes physical switches honour the tag. A driver either configures a live device
// or renders commands for an operator to enter; the Manager keeps every registered switch in step
// with the policy, repairs drift, and restores a switch when it is deleted.
package fabric

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

// drivers is the one list of drivers. Each lives in the file of its name.
func drivers() map[string]driver {
	return map[string]driver{
		"catalyst":   {render: renderCatalyst},
		"eos":        {render: renderEOS},
		"junos":      {render: renderJunos},
		"nvue":       {render: renderNVUE},
		"nxos":       {render: renderNXOS},
		"openconfig": {check: checkOpenConfig, connect: connectOpenConfig},
		"ovsdb":      {check: checkOVSDB, connect: connectOVSDB},
		"sonic":      {check: checkSONiC, connect: connectSONiC},
	}
}

// Drivers returns the names of the drivers, sorted.
func Drivers() []string { return slices.Sorted(maps.Keys(drivers())) }

// A driver has either render, or check and connect.
type driver struct {
	render func(goal) script
	// check validates the fields that only this driver understands.
	check   func(spec.SwitchConfig) error
	connect func(context.Context, spec.SwitchConfig, login) (device, error)
}

// A goal is what a switch should do. With no ports, it should hold nothing of ours.
type goal struct {
	ports []spec.SwitchPort
	tags
}

// A device is one connection to a live switch.
type device interface {
	// survey reads the switch, and works out how to reach the goal. It changes nothing.
	survey(context.Context, goal, ledger) (survey, error)
	// counters follows a survey that found nothing to change.
	counters(context.Context, goal) ([]status.QueueCounter, error)
	Close() error
}

// A survey is the difference between a switch and its goal.
type survey struct {
	changes  []status.SwitchChange
	warnings []string
	// ledger is what will have been displaced once the changes are made.
	ledger ledger
	apply  func(context.Context) error
}

// A ledger records what a setting held before we wrote to it, by the driver's name for the setting;
// "" means that it did not exist. Whatever bears our name needs no entry. Ledgers are stored, so a
// driver must go on understanding its old keys.
type ledger map[string]string

// ownName begins the name of everything that we create on a switch.
const ownName = "smallfirst"

func isOurs(name string) bool { return name == ownName || strings.HasPrefix(name, ownName+"-") }

// readTimeout bounds a connection attempt or a read, which should not take as long as a change may.
const readTimeout = 15 * time.Second

// The actions of a plan.
const (
	actionAdd    = "add"
	actionChange = "change"
	actionRemove = "remove"
)

// conflictError means that someone else's QoS is in the way, and nothing was changed.
type conflictError string

func (e conflictError) Error() string { return "QoS that is not ours is in the way: " + string(e) }

func conflictf(format string, args ...any) error { return conflictError(fmt.Sprintf(format, args...)) }
