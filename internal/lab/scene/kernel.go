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
	"github.com/smallfirst/smallfirst/internal/status"
)

// RerunOnKernelDatapath runs the calling package's other tests again, under a kernel that
// has the openvswitch module. SMALLFIRST_KERNEL_TESTS narrows them down. The caller
// must be named TestKernelDatapath.
func RerunOnKernelDatapath(t *testing.T) {
	// Those named Control try only the control connections, which are the same on either datapath.
	const skip = "-test.skip=^TestKernelDatapath$|^TestControl"
	run := "-test.run=" + cmp.Or(os.Getenv("SMALLFIRST_KERNEL_TESTS"), ".")
	if os.Getenv(EngineVariable) == status.EngineEBPF {
		t.Run("tcx", func(t *testing.T) { Emulate(t, vm.Linux612, run, skip) })
		// Linux 6.1 takes no UDP offload packet from a guest, so that cheat cannot be tried.
		t.Run("cls_bpf", func(t *testing.T) { Emulate(t, vm.Linux61, run, skip+"|^TestTinySegments") })
		return
	}
	// The guest finds these in the cache.
	if _, err := ovs.Debian13.Install(t.Context()); err != nil {
		t.Fatal(err)
	}
	if _, err := binaries.FirstRelease(); err != nil {
		t.Errorf("the tests that need it will fail: %v", err)
	}
	Emulate(t, vm.Linux612, run, skip)
}

// Emulate runs the tests that some flags select on the kernel datapath, under one of Debian's kernels.
func Emulate(t *testing.T, kernel string, flags ...string) {
	l := labtest.New(t)
	self, err := os.Executable()
	l.Check(err)
	cacheHome, err := os.UserCacheDir()
	l.Check(err)
	// The guest has neither a network nor a compiler, so these must be ready.
	_, err = l.OVS.Install(t.Context())
	l.Check(err)
	l.Binary("smallfirst-host")
	var output bytes.Buffer
	exit, err := vm.Machine{Kernel: kernel, OpenVSwitch: true}.Run(t.Context(), vm.Command{
		Args: append([]string{self, "-test.v", "-test.timeout=25m", "-test.parallel=2"}, flags...),
		Env: []string{
			lab.DatapathVariable + "=" + string(lab.Kernel),
			EngineVariable + "=" + os.Getenv(EngineVariable),
			ovs.Variable + "=" + string(l.OVS),
			"XDG_CACHE_HOME=" + cacheHome,
			lab.BinVariable + "=" + filepath.Dir(l.Binary("smallfirst")),
		},
		Output: io.MultiWriter(&output, t.Output()),
	})
	l.Check(err)
	if exit != 0 || !bytes.Contains(output.Bytes(), []byte("--- PASS")) {
		t.Errorf("the tests ended with status %d, or none ran", exit)
	}
}
