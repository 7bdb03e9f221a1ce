// Package flowset compares the flows that a switch has with those that it should have.
package flowset

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Diff replaces a flow in place where it can, which keeps its counters.
func Diff(have, want []ofctl.Flow) (remove, add []ofctl.Flow) {
	present := make(map[ofctl.FlowKey]ofctl.Flow, len(have))
	for _, f := range have {
		present[f.Key()] = f
	}
	for _, f := range want {
		if old, exists := present[f.Key()]; !exists || old != f {
			add = append(add, f)
		}
		delete(present, f.Key())
	}
	return slices.Collect(maps.Values(present)), add
}
