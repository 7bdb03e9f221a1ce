//go:build integration

// Package packaging_test installs smallfirst as users do, in a sandbox, and has it do its job.
package packaging_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/sandbox"
)

// bothTags needs a controller on this machine. Each guest claims the other's tag.
const bothTags = `
start_host
enrol
ip netns exec web-1 ping -q -Q 0 -i 0.1 -w 120 198.18.0.9 >/dev/null &
ip netns exec db-1 ping -q -Q 0xb8 -i 0 -l 32 -s 1400 -w 120 198.18.0.9 >/dev/null &
bulk=$!
ip netns exec far timeout 60 tcpdump -nc 1 -i eth0 'icmp and src 198.18.0.1 and ip[1] = 0xb8'
ip netns exec far timeout 60 tcpdump -nc 1 -i eth0 'icmp and src 198.18.0.2 and ip[1] = 0'
eventually prints db-1 smallfirst pairs --class large
kill $bulk
`

func run(t *testing.T, dir, name string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

func TestDebianPackagesTagAndLeaveNoTrace(t *testing.T) {
	dist := t.TempDir()
	run(t, sandbox.SourceTree(t), "make", "deb", "DIST="+dist)
	sandbox.Script{Shared: dist, Text: `
dpkg --install /shared/smallfirst-host_*.deb
prints 'dry-run' smallfirst enrol --help
test ! -e /lib/systemd/system/smallfirst.service

dpkg --install /shared/*.deb
systemd-analyze verify --man=no smallfirst.service smallfirst-host.service 2>&1 | diff /dev/null -
systemd-analyze security --offline=yes --threshold=20 smallfirst.service | tail -1; test "${PIPESTATUS[0]}" = 0
systemd-analyze security --offline=yes --threshold=50 smallfirst-host.service | tail -1; test "${PIPESTATUS[0]}" = 0
test -L /etc/systemd/system/multi-user.target.wants/smallfirst.service
test ! -L /etc/systemd/system/multi-user.target.wants/smallfirst-host.service

# No systemd runs here, so the unit's command is run as the unit's user.
install -d -o smallfirst /var/lib/smallfirst
STATE_DIRECTORY=/var/lib/smallfirst setpriv --reuid smallfirst --regid smallfirst --clear-groups \
	$(sed -n 's/^ExecStart=//p' /lib/systemd/system/smallfirst.service) &
controller=$!
` + bothTags + `
queues() { tc qdisc show dev eth0; tc filter show dev eth0; }
eventually prints htb queues
queues >before
smallfirst-host apply --scheduler off
queues >applied
if cmp before applied; then exit 1; fi

dpkg --install /shared/smallfirst-host_*.deb
queues | diff applied -
dpkg --remove smallfirst-host
hash -r
queues | diff before -
` + agentOutlivesItsUnit + `
kill $controller
wait $controller
dpkg --purge smallfirst smallfirst-host
find /etc /usr/{bin,sbin,share} /lib/systemd /var/lib -maxdepth 4 -name '*smallfirst*' | diff /dev/null -
`}.Run(t)
}

func TestAFreshCloneInstallsAndTagsWithoutItsCheckout(t *testing.T) {
	clone, stage := filepath.Join(t.TempDir(), "a clone"), t.TempDir()
	run(t, sandbox.SourceTree(t), "git", "clone", "--quiet", ".", clone)
	run(t, clone, "make", "install", "DESTDIR="+stage)
	if err := os.RemoveAll(clone); err != nil {
		t.Fatal(err)
	}
	sandbox.Script{Shared: stage, Text: `
cp -r /shared/usr/local /usr/
smallfirst-lab --version
smallfirst-host --version
grep -x 'ExecStart=/usr/local/bin/smallfirst serve.*' /usr/local/lib/systemd/system/smallfirst.service
smallfirst serve &
` + bothTags + `
prints '<title>smallfirst' curl -sf http://127.0.0.1:8470/
make -C /src uninstall
find /usr/local/{bin,lib/sys*,share} -type f -name '*smallfirst*' | diff /dev/null -
`}.Run(t)
}
