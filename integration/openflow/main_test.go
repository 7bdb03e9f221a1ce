//go:build integration

// Package openflow tests what is particular to the OpenFlow engine, on real bridges: its
// flows, meters and conntrack zones, and how they share a bridge with others.
package openflow

import (
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

const (
	small, large = scene.Small, scene.Large
	burst        = scene.Burst
)

func TestKernelDatapath(t *testing.T) { scene.RerunOnKernelDatapath(t) }
