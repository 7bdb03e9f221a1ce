package vm

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/smallfirst/smallfirst/internal/lab/cache"
)

var (
	//go:embed unpack.sh
	unpackScript string
	//go:embed init.sh
	initScript string
)

// images names the directories that unpack.sh filled.
type images struct{ kernel, xen string }

func (m Machine) images(ctx context.Context) (found images, err error) {
	if found.kernel, err = unpacked(ctx, m.Kernel); err != nil || m.Xen == "" {
		return found, err
	}
	found.xen, err = unpacked(ctx, "xen")
	return found, err
}

// unpacked returns the cache directory for a kernel package or for "xen",
// and fills it on first use. Its name follows the scripts, so that a change to
// them never meets a stale cache.
func unpacked(ctx context.Context, name string) (string, error) {
	digest := sha256.Sum256([]byte(unpackScript + initScript))
	return cache.Dir(fmt.Sprintf("vm/%s-%x", name, digest[:4]), func(partial, _ string) error {
		if err := os.WriteFile(filepath.Join(partial, "init.sh"), []byte(initScript), 0o644); err != nil {
			return err
		}
		unpack := exec.CommandContext(ctx, "bash", "-c", unpackScript, "unpack.sh", name)
		unpack.Dir = partial
		if output, err := unpack.CombinedOutput(); err != nil {
			return fmt.Errorf("unpacking %s (needs apt, kmod, xz-utils, cpio and busybox-static): %w\n%s", name, err, output)
		}
		return nil
	})
}
