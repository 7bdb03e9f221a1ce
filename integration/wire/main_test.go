//go:build integration

// Package wire judges smallfirst by the tags at the far end of real bridges. Its tests
// know nothing of how an engine classifies, so that they hold for any engine.
package wire

import (
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

const (
	small, large = scene.Small, scene.Large
	burst        = scene.Burst
)

func TestKernelDatapath(t *testing.T) { scene.RerunOnKernelDatapath(t) }
