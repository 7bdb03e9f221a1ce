//go:build integration

package datapath

import (
	"bytes"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/vm"
)

// TestDebiansKernels runs all of this package's tests in QEMU: 6.1 has no tcx, and an older verifier.
func TestDebiansKernels(t *testing.T) {
	if vm.Inside() {
		t.Run("policers", policersGoOnWorking)
		return
	}
	self, err := os.Executable()
	check(t, err)
	for name, kernel := range map[string]string{"6.1": vm.Linux61, "6.12": vm.Linux612} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var output bytes.Buffer
			status, err := vm.Machine{Kernel: kernel, Modules: []string{"tun", "bridge"}}.Run(t.Context(), vm.Command{
				Args: []string{self, "-test.v", "-test.timeout=10m"}, Output: io.MultiWriter(&output, t.Output()),
			})
			check(t, err)
			if status != 0 || !strings.Contains(output.String(), "--- PASS: TestDebiansKernels/policers") {
				t.Errorf("in QEMU the tests ended with status %d, or did not run", status)
			}
		})
	}
}
