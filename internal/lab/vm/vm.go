// Package vm runs a command under one of Debian's kernels in QEMU, for what
// the machine's own kernel lacks or must not be asked to do: the Open vSwitch
// datapath, fq_codel and cake, machine-wide scheduler settings, and Xen.
//
// The guest sees the machine's files at their usual paths, and its writes
// vanish with it, except in the shared directory. It has no network unless it is given a tap device.
package vm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
)

// The Debian packages that name a kernel.
const (
	Linux612 = "linux-image-6.12-amd64"
	Linux61  = "linux-image-amd64" // Debian 12's own
)

// insideVariable is set in the environment of the guest's command.
const insideVariable = "SMALLFIRST_IN_VM"

// Inside reports whether this process runs in a guest that Run started.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Machine describes a guest. The zero value is Linux 6.12 on two CPUs.
type Machine struct {
	Kernel string // Linux612 or Linux61
	CPUs   int

	// Xen, "credit" or "credit2", makes the guest dom0 of a hypervisor with
	// that scheduler, with xl on its PATH.
	Xen string

	// OpenVSwitch loads the kernel datapath, and holds the command until the
	// kernel is ten seconds old: release 3.1 loses every upcall if it starts
	// sooner.
	OpenVSwitch bool

	// Modules are loaded before the command starts. Most networking modules
	// need no mention, since the kernel loads them on first use.
	Modules []string

	// NICs is the number of emulated gigabit cards (eth0, eth1, ...), each
	// with a carrier and nothing at the other end.
	NICs int

	// Tap, an open tap device, becomes the far side of a virtio card with offloads.
	// The card is eth0, so leave NICs at zero.
	Tap *os.File
}

// Command is what the guest runs, as root.
type Command struct {
	Args   []string
	Env    []string  // KEY=VALUE, besides PATH and HOME
	Dir    string    // the caller's working directory if empty
	Shared string    // a directory that the guest can write, at the same path
	Output io.Writer // receives standard output and error as they come
}

// Run boots the guest, runs the command and returns its exit status. The error
// is for a guest that could not run the command to its end. A guest that dies of
// the emulator's fault in patching.go starts again, and the output says so.
func (m Machine) Run(ctx context.Context, command Command) (int, error) {
	if len(command.Args) == 0 {
		return 0, errors.New("vm: no command")
	}
	if m.Kernel == "" {
		m.Kernel = Linux612
	}
	if m.CPUs == 0 {
		m.CPUs = 2
	}
	var err error
	if command.Dir, err = filepath.Abs(command.Dir); err != nil {
		return 0, err
	}
	if command.Shared != "" {
		if command.Shared, err = filepath.Abs(command.Shared); err != nil {
			return 0, err
		}
	}
	images, err := m.images(ctx)
	if err != nil {
		return 0, fmt.Errorf("vm: %w", err)
	}
	for boots := 1; ; boots++ {
		status, err := m.boot(ctx, images, command)
		if !errors.Is(err, errStaleBreakpoint) || boots == maxBoots {
			return status, err
		}
		if command.Output != nil {
			fmt.Fprintf(command.Output, "\nvm: %v; starting again\n", errStaleBreakpoint)
		}
	}
}

func (m Machine) boot(ctx context.Context, images images, command Command) (int, error) {
	job, err := os.MkdirTemp("", "smallfirst-vm-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(job)
	if err := os.WriteFile(filepath.Join(job, "job"), []byte(m.script(images, command)), 0o600); err != nil {
		return 0, err
	}

	var complaints strings.Builder
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", m.arguments(images, job, command.Shared)...)
	qemu.Stderr = &complaints
	if m.Tap != nil {
		qemu.ExtraFiles = []*os.File{m.Tap}
	}
	if command.Output != nil {
		// Hiding an *os.File gets QEMU a pipe, which it can safely reopen.
		qemu.Stdout = struct{ io.Writer }{command.Output}
	}
	// QEMU dies with the thread that started it, so that thread must last.
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread()
	err = qemu.Run()
	runtime.UnlockOSThread()

	written, _ := os.ReadFile(filepath.Join(job, "status"))
	if status, err := strconv.Atoi(strings.TrimSpace(string(written))); err == nil {
		return status, nil
	}
	console, _ := os.ReadFile(filepath.Join(job, "console"))
	if staleBreakpoint.Match(console) {
		err = errors.Join(err, errStaleBreakpoint)
	}
	return 0, fmt.Errorf("vm: %w\n%s%s", errors.Join(errors.New("the command did not finish"), ctx.Err(), err),
		complaints.String(), lastWords(console))
}

// lastWords is the end of the console, with the start of an oops, which names its cause.
func lastWords(console []byte) []byte {
	const length = 4000
	start := max(0, len(console)-length)
	if oops := bytes.Index(console, []byte("[#1]")); oops >= 0 {
		// A line such as "BUG: unable to handle page fault" comes shortly before.
		start = max(0, oops-length/8)
	}
	return console[start:min(start+length, len(console))]
}

func (m Machine) arguments(images images, job, shared string) []string {
	// QEMU's option syntax takes a doubled comma as a literal one.
	escape := strings.NewReplacer(",", ",,").Replace
	export := func(tag, path, options string) []string {
		return []string{"-virtfs", "local,security_model=none,multidevs=remap,mount_tag=" + tag + ",path=" + escape(path) + options}
	}
	args := []string{
		"-nodefaults", "-no-reboot", "-display", "none",
		"-accel", "tcg,thread=multi", "-smp", strconv.Itoa(m.CPUs), "-m", "2048",
		"-serial", "file:" + filepath.Join(job, "console"),
		"-chardev", "file,id=output,path=/dev/stdout",
		"-device", "virtio-serial-pci", "-device", "virtserialport,chardev=output",
	}
	args = append(args, export("root", "/", ",readonly=on")...)
	args = append(args, export("job", job, "")...)
	if shared != "" {
		args = append(args, export("shared", shared, "")...)
	}
	for i := range m.NICs {
		args = append(args, "-netdev", fmt.Sprintf("hubport,id=nic%d,hubid=%d", i, i),
			"-device", fmt.Sprintf("e1000,netdev=nic%d,romfile=", i))
	}
	if m.Tap != nil {
		args = append(args, "-netdev", "tap,id=tap,fd=3", "-device", "virtio-net-pci,netdev=tap,romfile=")
	}

	// All but the first four spare the emulator work that tests do not need.
	const linux = "quiet oops=panic panic=-1 net.ifnames=0 mitigations=off cryptomgr.notests init_on_alloc=0 " +
		"audit=0 apparmor=0 nowatchdog no_timer_check tsc=reliable"
	kernel, initramfs := filepath.Join(images.kernel, "vmlinuz"), filepath.Join(images.kernel, "initramfs")
	if m.Xen == "" {
		return append(args, "-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+cx16,+rdrand",
			"-kernel", kernel, "-initrd", initramfs, "-append", "console=ttyS0 "+linux)
	}
	return append(args, "-cpu", "qemu64", "-kernel", filepath.Join(images.xen, "xen"),
		"-append", "console=com1 dom0_mem=1024M bootscrub=0 spec-ctrl=no sched="+m.Xen,
		"-initrd", escape(kernel)+" console=hvc0 "+linux+","+escape(initramfs))
}
