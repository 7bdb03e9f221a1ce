package topology

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/process"
)

// A Datapath is what forwards on a host: one of Open vSwitch's two, or Linux's own bridge.
type Datapath string

const (
	Userspace Datapath = "userspace"
	Kernel    Datapath = "kernel"
	// LinuxBridge is for hosts that have no Open vSwitch at all.
	LinuxBridge Datapath = "linux"
)

// DatapathVariable names the environment variable that chooses a new lab's datapath.
const DatapathVariable = "SMALLFIRST_LAB_DATAPATH"

func datapathFromEnvironment() (Datapath, error) {
	switch datapath := Datapath(os.Getenv(DatapathVariable)); datapath {
	case "":
		return Userspace, nil
	case Userspace, Kernel, LinuxBridge:
		return datapath, nil
	default:
		return "", fmt.Errorf("%s is %q; it must be %s, %s or %s", DatapathVariable, datapath, Userspace, Kernel, LinuxBridge)
	}
}

// A Host is a hypervisor, most often with an Open vSwitch of its own. Its name is its
// system-id. Commands that run in it find that Open vSwitch through OVS_RUNDIR,
// and the programs of its release through PATH.
type Host struct {
	*Machine
	// RunDir holds the database and the sockets: db.sock, and BRIDGE.mgmt.
	RunDir          string
	OVSDB, Vswitchd *process.Process

	release ovs.Release
}

// managers is the remote with which ovsdb-server dials its managers.
const managers = "db:Open_vSwitch,Open_vSwitch,manager_options"

// AddHost starts ovsdb-server and ovs-vswitchd on a new machine, unless the lab's datapath is LinuxBridge.
func (l *Lab) AddHost(name string) *Host {
	h := &Host{Machine: l.AddMachine(name), RunDir: l.Dir("ovs")}
	for _, variable := range []string{"OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"} {
		h.Env = append(h.Env, variable+"="+h.RunDir)
	}
	if l.Datapath == LinuxBridge {
		return h
	}
	// The userspace datapath allocates and frees a batch of buffers on every poll. If
	// that shrinks the heap each time, most of its work is page faults.
	h.Env = append(h.Env, "GLIBC_TUNABLES=glibc.malloc.trim_threshold=268435456:glibc.malloc.mmap_threshold=33554432")
	h.install(l.OVS)
	h.Run("ovsdb-tool", "create", h.database())
	h.OVSDB = h.startOVS("ovsdb-server", h.database(),
		"--remote=punix:"+filepath.Join(h.RunDir, "db.sock"),
		"--remote="+managers,
		"--private-key=db:Open_vSwitch,SSL,private_key",
		"--certificate=db:Open_vSwitch,SSL,certificate",
		"--ca-cert=db:Open_vSwitch,SSL,ca_cert")
	h.Vsctl("--no-wait", "init", "--", "set", "Open_vSwitch", ".", "external_ids:system-id="+strconv.Quote(name))
	h.recordVersions()
	h.Vswitchd = h.startOVS("ovs-vswitchd")
	return h
}

// HasOpenVSwitch is false for a host with only Linux bridges, whose RunDir stays empty.
func (h *Host) HasOpenVSwitch() bool { return h.OVSDB != nil }

func (h *Host) database() string { return filepath.Join(h.RunDir, "conf.db") }

// install has the host's commands use a release from now on.
func (h *Host) install(release ovs.Release) {
	installation, err := release.Install(h.lab.Context())
	h.lab.Check(err)
	h.release = release
	h.installed.Store(&installation)
}

// recordVersions writes them into the database, as ovs-ctl does and the daemons do not.
func (h *Host) recordVersions() {
	banner, _, _ := strings.Cut(h.Run("ovs-vswitchd", "--version"), "\n")
	_, version, _ := strings.Cut(banner, "(Open vSwitch) ")
	if !h.release.Includes(version) {
		h.lab.Check(fmt.Errorf("host %s should run Open vSwitch %s, but has %s", h.Name, h.release, banner))
	}
	h.Vsctl("--no-wait", "set", "Open_vSwitch", ".",
		"ovs_version="+strconv.Quote(version), "db_version="+strconv.Quote(h.Run("ovsdb-tool", "schema-version")))
}

func (h *Host) startOVS(daemon string, args ...string) *process.Process {
	answers := func() error {
		_, err := h.Output("ovs-appctl", "--target", daemon, "version")
		return err
	}
	return h.startDaemon(answers, daemon, append(args, "--pidfile", "-vconsole:info", "-vsyslog:off")...)
}

// Vsctl runs ovs-vsctl, which must succeed, and returns its output.
func (h *Host) Vsctl(args ...string) string { return h.Run("ovs-vsctl", args...) }

// Ofctl runs ovs-ofctl with OpenFlow 1.5, which must succeed, and returns its output.
func (h *Host) Ofctl(args ...string) string {
	return h.Run("ovs-ofctl", append([]string{"-O", "OpenFlow15"}, args...)...)
}

// Appctl runs ovs-appctl, which must succeed, and returns its output.
func (h *Host) Appctl(args ...string) string { return h.Run("ovs-appctl", args...) }

// SetManager points the host at its controllers.
func (h *Host) SetManager(controllers ...*Controller) {
	args := []string{"set-manager"}
	for _, c := range controllers {
		args = append(args, c.ManagerTarget())
	}
	h.Vsctl(args...)
}
