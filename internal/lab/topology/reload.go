package topology

import (
	"errors"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/process"
)

// Reload restarts Open vSwitch by the steps of ovs-ctl restart, keeping its flows with
// the release's own ovs-save. Like ovs-ctl it carries on if they cannot be restored; it
// returns what the restoring script printed, which is nothing when all went well.
func (h *Host) Reload() (complaints string) {
	script := h.saveFlows()

	h.exit(h.OVSDB, "ovsdb-server")
	h.convertDatabase()
	// Managers hear nothing of the host until its flows are back.
	args := h.OVSDB.Args
	h.OVSDB.Args = slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return arg == "--remote="+managers })
	h.OVSDB.Restart()
	h.OVSDB.Args = args
	h.recordVersions()

	h.exit(h.Vswitchd, "ovs-vswitchd")
	h.Vsctl("--no-wait", "set", "Open_vSwitch", ".", "other_config:flow-restore-wait=true")
	h.restartVswitchd()
	complaints = h.Run("sh", "-c", "exec 2>&1\n"+script)
	h.Vsctl("--no-wait", "--if-exists", "remove", "Open_vSwitch", ".", "other_config", "flow-restore-wait=true")
	h.Appctl("--target", "ovsdb-server", "ovsdb-server/add-remote", managers)
	return complaints
}

// Upgrade does what a package does: it replaces the programs under the running daemons, and reloads.
func (h *Host) Upgrade(release ovs.Release) (complaints string) {
	h.install(release)
	return h.Reload()
}

// saveFlows returns the script that restores every bridge's flows.
func (h *Host) saveFlows() string {
	bridges := strings.Fields(h.Vsctl("--", "--real", "list-br"))
	return h.Run("env", append([]string{"TMPDIR=" + h.RunDir, "ovs-save", "save-flows"}, bridges...)...)
}

func (h *Host) exit(daemon *process.Process, target string) {
	h.Appctl("--target", target, "exit")
	h.lab.Checkf(daemon.Wait(), "stopping %s", daemon.Name)
}

func (h *Host) convertDatabase() {
	if h.Run("ovsdb-tool", "needs-conversion", h.database()) == "yes" {
		h.Run("ovsdb-tool", "compact", h.database())
		h.Run("ovsdb-tool", "convert", h.database())
	}
}

// restartVswitchd returns when --detach would: once the bridges are made, which is when
// the daemon logs its version.
func (h *Host) restartVswitchd() {
	const banner = "|bridge|INFO|ovs-vswitchd (Open vSwitch)"
	before := len(h.Vswitchd.Log())
	h.Vswitchd.Restart()
	h.lab.Eventually(h.Vswitchd.Name+" to make its bridges", func() error {
		if !strings.Contains(h.Vswitchd.Log()[before:], banner) {
			return errors.New("it has not logged its version")
		}
		return nil
	})
}
