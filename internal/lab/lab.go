// Package lab builds small clouds out of network namespaces and real Open
// vSwitch, for the integration tests, the demo and the benchmarks. It gathers
// the names that a scenario uses from the packages that do the work: topology,
// traffic and capture.
//
// A lab's namespaces have no names and its processes die with their parent, so
// nothing outlives even kill -9, and labs can run side by side. Nothing is
// attached to the machine's own network.
//
// So that a scenario reads as a story, a step that only builds the scene returns
// no error: when it fails it ends the scenario, as t.Fatal ends a test. Call such
// steps from the scenario's own goroutine. Methods that return an error may be
// called from anywhere.
package lab

import (
	"context"

	"github.com/smallfirst/smallfirst/internal/lab/topology"
)

// New makes an empty lab. A step that fails calls fatal, which must not return.
// Tests use labtest.New, and commands use Run.
func New(ctx context.Context, fatal func(error)) (*Lab, error) { return topology.New(ctx, fatal) }

// stepFailure carries a failed step's error up to Run.
type stepFailure struct{ err error }

// Run plays a scenario in a new lab, closes the lab, and returns the error of
// the step that failed, if one did.
func Run(ctx context.Context, play func(*Lab)) (err error) {
	l, err := New(ctx, func(err error) { panic(stepFailure{err}) })
	if err != nil {
		return err
	}
	defer l.Close()
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case stepFailure:
			err = cause.err
			if ctx.Err() != nil {
				err = ctx.Err()
			}
		default:
			panic(cause)
		}
	}()
	play(l)
	return nil
}
