// Package driver says what the switch registry asks of a driver, and holds what all drivers share:
// the goal, the ledger of displaced settings, and the checks of a switch's fields. Each driver is a
// package below this one.
package driver

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

// A Goal is what a switch should do. With no ports, it should hold nothing of ours.
type Goal struct {
	Ports []spec.SwitchPort
	Tags
}

// A Device is one connection to a live switch.
type Device interface {
	// Survey reads the switch, and works out how to reach the goal. It changes nothing.
	Survey(context.Context, Goal, Ledger) (Survey, error)
	// Counters follows a survey that found nothing to change.
	Counters(context.Context, Goal) ([]status.QueueCounter, error)
	Close() error
}

// A Survey is the difference between a switch and its goal.
type Survey struct {
	Changes  []status.SwitchChange
	Warnings []string
	// Ledger is what will have been displaced once the changes are made.
	Ledger Ledger
	Apply  func(context.Context) error
}

// A Ledger records what a setting held before we wrote to it, by the driver's name for the setting;
// "" means that it did not exist. Whatever bears our name needs no entry. Ledgers are stored, so a
// driver must go on understanding its old keys.
type Ledger map[string]string

// OwnName begins the name of everything that we create on a switch.
const OwnName = "smallfirst"

// IsOurs reports whether a name on a switch is one that we gave.
func IsOurs(name string) bool { return name == OwnName || strings.HasPrefix(name, OwnName+"-") }

// ReadTimeout bounds a connection attempt or a read, which should not take as long as a change may.
const ReadTimeout = 15 * time.Second

// The actions of a plan.
const (
	ActionAdd    = "add"
	ActionChange = "change"
	ActionRemove = "remove"
)

// ConflictError means that someone else's QoS is in the way, and nothing was changed.
type ConflictError string

func (e ConflictError) Error() string { return "QoS that is not ours is in the way: " + string(e) }

// Conflictf returns a ConflictError.
func Conflictf(format string, args ...any) error { return ConflictError(fmt.Sprintf(format, args...)) }
