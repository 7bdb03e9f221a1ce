package ovn

import (
	"context"
	"fmt"
	"os/exec"

	"github.com/smallfirst/smallfirst/internal/lab/cache"
)

// Installing the packages would start their services, and on the machine's own Open vSwitch.
const unpackScript = `apt-get -qq download ovn-common ovn-central ovn-host
for package in *.deb; do dpkg-deb -x "$package" . && rm "$package"; done`

// Unpack fetches Debian's OVN into the cache on first use, and returns the root of its files.
// An emulated guest has no network, so call it before starting one.
func Unpack(ctx context.Context) (string, error) {
	return cache.Dir("ovn/debian", func(partial, _ string) error {
		unpack := exec.CommandContext(ctx, "sh", "-ec", unpackScript)
		unpack.Dir = partial
		if output, err := unpack.CombinedOutput(); err != nil {
			return fmt.Errorf("fetching OVN (needs apt and a Debian mirror): %w\n%s", err, output)
		}
		return nil
	})
}
