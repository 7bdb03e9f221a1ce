package scene

import (
	"bytes"
	"cmp"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/binaries"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
)

// RerunOnKernelDatapath runs the calling package's other tests again, under a kernel that
// has the openvswitch module. SMALLFIRST_KERNEL_TESTS narrows them down. The caller
// must be named TestKernelDatapath.
func RerunOnKernelDatapath(t *testing.T) {
	l := labtest.New(t)
	self, err := os.Executable()
	l.Check(err)
	// The guest has neither a network nor a compiler, so it finds these in the cache.
	_, err = ovs.Debian13.Install(t.Context())
	l.Check(err)
	if _, err := binaries.FirstRelease(); err != nil {
		t.Errorf("the tests that need it will fail: %v", err)
	}
	cacheHome, err := os.UserCacheDir()
	l.Check(err)
	var output bytes.Buffer
	status, err := vm.Machine{OpenVSwitch: true}.Run(t.Context(), vm.Command{
		// Those named Control try only the control connections, which are the same on either datapath.
		Args: []string{self, "-test.v", "-test.timeout=25m", "-test.parallel=2", "-test.skip=^TestKernelDatapath$|^TestControl",
			"-test.run=" + cmp.Or(os.Getenv("SMALLFIRST_KERNEL_TESTS"), ".")},
		Env: []string{
			lab.DatapathVariable + "=" + string(lab.Kernel),
			ovs.Variable + "=" + string(l.OVS),
			"XDG_CACHE_HOME=" + cacheHome,
			lab.BinVariable + "=" + filepath.Dir(l.Binary("smallfirst")),
		},
		Output: io.MultiWriter(&output, t.Output()),
	})
	l.Check(err)
	if status != 0 || !bytes.Contains(output.Bytes(), []byte("--- PASS")) {
		t.Errorf("the tests ended with status %d, or none ran", status)
	}
}
