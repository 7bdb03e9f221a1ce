package vm

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// script is the shell script that init.sh hands over to. A failure before the
// command ends the first process, and the guest stops without a status.
func (m Machine) script(images images, command Command) string {
	var script strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&script, format+"\n", args...) }

	line("set -e")
	line("export HOME=/root PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin %s=1", insideVariable)
	line("mkdir -p /lib/modules")
	line("mount --bind %s /lib/modules", quote(filepath.Join(images.kernel, "lib/modules")))
	line("ip link set lo up")
	if modules := m.modules(); len(modules) > 0 {
		line("/sbin/modprobe -a %s", quote(modules...))
	}
	if command.Shared != "" {
		line("mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000 shared %s", quote(command.Shared))
	}
	if m.Xen != "" {
		line("xen=%s", quote(images.xen))
		line(`export PATH="$xen/tools/bin:$PATH" LD_LIBRARY_PATH="$xen/usr/lib/x86_64-linux-gnu"`)
		line("mount -t xenfs xenfs /proc/xen")
		line("mkdir -p /run/xen /run/xenstored /var/lib/xen /var/lib/xenstored /var/log/xen /etc/xen")
		line("touch /etc/xen/xl.conf")
		line("xenstored --pid-file /run/xenstored.pid")
		line("xen-init-dom0")
	}
	if m.OpenVSwitch {
		line(`while [ "$(cut -d. -f1 /proc/uptime)" -lt 10 ]; do sleep 0.2; done`)
	}
	line("cd %s", quote(command.Dir))
	line("for port in /dev/vport*; do exec 3>$port; done")
	// The port takes only one opener, so the command gets a pipe.
	line("mkfifo /run/vm/output")
	line("cat /run/vm/output >&3 & relay=$!")
	line("status=0")
	line("/usr/bin/env %s </dev/null >/run/vm/output 2>&1 3>&- || status=$?", quote(slices.Concat(command.Env, command.Args)...))
	// A process that the command left behind may hold the pipe for ever.
	line("(sleep 2; kill $relay) 3>&- &")
	line("wait $relay || true")
	line("echo $status >/run/job/status")
	line("sync")
	line("reboot -f")
	return script.String()
}

func (m Machine) modules() []string {
	var modules []string
	if m.OpenVSwitch {
		modules = append(modules, "openvswitch", "vport-vxlan", "veth", "tun", "sch_htb", "cls_u32")
	}
	if m.Xen != "" {
		modules = append(modules, "xen-privcmd", "xenfs", "xen-evtchn", "xen-gntdev")
	}
	if m.NICs > 0 {
		modules = append(modules, "e1000")
	}
	if m.Tap != nil {
		modules = append(modules, "virtio_net")
	}
	return append(modules, m.Modules...)
}

// quote makes each word a literal for the shell.
func quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}
