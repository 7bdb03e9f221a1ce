// Package engine says what the controller needs of a classifier. An engine makes one host
// follow a plan, and tells truthfully how far it has got. The engines are in the folders
// below this one.
package engine

import (
	"context"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// Engine drives one host. One goroutine calls Apply and Stop; any may call the others.
type Engine interface {
	// Apply starts to make the host follow a plan, and does not wait until it does. The
	// engine's work goes on until ctx ends, or until Stop.
	Apply(ctx context.Context, host *plan.Host, resolve plan.Resolver)
	// Status is nil before the first Apply.
	Status() *Status
	// Pairs reads the pairs' counters afresh, unless ctx has ended.
	Pairs(ctx context.Context) []status.Pair
	// Stop lets go of the host without changing it, so that it goes on tagging.
	Stop()
}

// Status is an engine's part of a host's status.
type Status struct {
	// Plan is the one that was applied last.
	Plan *plan.Host
	// Revision is the newest that every bridge has confirmed.
	Revision int64
	Bridges  []status.Bridge
	// Problems include the plan's own.
	Problems []status.HostProblem
	Traffic  status.Traffic
}

// Signals are how an engine asks for its caller's attention.
type Signals struct {
	// Reapply asks for another Apply, although nothing else has changed.
	Reapply wake.Signal
	// Changed tells that Status differs in more than its counters.
	Changed wake.Signal
}
