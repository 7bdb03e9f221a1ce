// Package ovs provides the releases of Open vSwitch that a lab's hosts can run: the
// machine's own, and a newer one that it fetches from Debian on first use.
package ovs

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/smallfirst/smallfirst/internal/lab/cache"
)

// A Release is a major and minor version of Open vSwitch.
type Release string

const (
	// Installed is the machine's own, whatever its version.
	Installed Release = ""
	// Debian12 must be the machine's own.
	Debian12 Release = "3.1"
	// Debian13 is fetched.
	Debian13 Release = "3.5"
)

// Variable names the environment variable that chooses the release of a new lab's hosts.
const Variable = "SMALLFIRST_LAB_OVS"

// FromEnvironment returns the release that the environment asks for.
func FromEnvironment() (Release, error) {
	switch release := Release(os.Getenv(Variable)); release {
	case Installed, Debian12, Debian13:
		return release, nil
	default:
		return "", fmt.Errorf("%s is %q; it must be %s or %s", Variable, release, Debian12, Debian13)
	}
}

// Includes reports whether a version, such as 3.5.0, is of the release.
func (r Release) Includes(version string) bool {
	return r == Installed || strings.HasPrefix(version, string(r)+".")
}

// An Installation says where a release's files are.
type Installation struct {
	// Programs is the directory to search before PATH, for ovs-save at the least.
	Programs string
	// Env tells the programs where their schema is.
	Env []string
}

//go:embed unpack.sh
var unpackScript string

// Install finds the release, or fetches it into the cache.
func (r Release) Install(ctx context.Context) (Installation, error) {
	if r != Debian13 {
		if _, err := exec.LookPath("ovs-vswitchd"); err != nil {
			return Installation{}, fmt.Errorf("the lab needs Open vSwitch (Debian's openvswitch-switch): %w", err)
		}
		return Installation{Programs: "/usr/share/openvswitch/scripts"}, nil
	}
	// The name follows the script, so that a change to it never meets a stale cache.
	digest := sha256.Sum256([]byte(unpackScript))
	dir, err := cache.Dir(fmt.Sprintf("ovs/%s-%x", r, digest[:4]), func(partial, dir string) error {
		unpack := exec.CommandContext(ctx, "bash", "-c", unpackScript, "unpack.sh", "trixie", dir)
		unpack.Dir = partial
		if output, err := unpack.CombinedOutput(); err != nil {
			return fmt.Errorf("fetching Open vSwitch %s (needs debootstrap, patchelf and a Debian mirror): %w\n%s", r, err, output)
		}
		return nil
	})
	if err != nil {
		return Installation{}, err
	}
	return Installation{Programs: filepath.Join(dir, "bin"), Env: []string{"OVS_PKGDATADIR=" + dir}}, nil
}
