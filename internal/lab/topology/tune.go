package topology

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/process"
)

// EnlargeBuffers gives the userspace datapath's sockets room. All its ports send
// through one of 212 KB, which would otherwise be the bottleneck's queue, and block
// every other port when full. Call it once the host's ports exist.
func (h *Host) EnlargeBuffers() {
	h.lab.Checkf(enlargePacketSockets(h.Vswitchd.PID()), "enlarging the sockets of %s", h.Vswitchd.Name)
}

func enlargePacketSockets(pid int) error {
	const size = 8 << 20
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return err
	}
	defer unix.Close(pidfd)
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		theirs, _ := strconv.Atoi(entry.Name())
		fd, err := unix.PidfdGetfd(pidfd, theirs, 0)
		if errors.Is(err, unix.EBADF) {
			continue
		}
		if err != nil {
			return err
		}
		if family, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); family == unix.AF_PACKET {
			err = errors.Join(
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size))
		}
		if err := errors.Join(err, unix.Close(fd)); err != nil {
			return err
		}
	}
	return nil
}

// RealTimeAllowed reports whether threads may be real-time here. Containers often forbid it.
func (l *Lab) RealTimeAllowed() bool { return process.Priority{Level: 1, CPUs: l.CPUs()}.Allowed() }

// RealTime runs f with this whole process at a real-time priority, and on one thread
// at a time, so that a load generator keeps its schedule. f must start no process.
func (l *Lab) RealTime(priority process.Priority, f func()) {
	const what = "changing the load generator's priority"
	ordinary := process.Priority{CPUs: l.CPUs()}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer func() { l.Checkf(ordinary.ApplyToSelf(), what) }()
	l.Checkf(priority.ApplyToSelf(), what)
	f()
}

// KeepAwake stops processors from sleeping, with loops that yield to all other work.
// Waking one costs more than a packet's whole journey, above all in a VM.
func (l *Lab) KeepAwake(cpus []int) (stop func()) {
	var loops []*process.Process
	for _, cpu := range cpus {
		loop := l.Management.Start("sh", "-c", "while :; do :; done")
		loops = append(loops, loop)
		l.Checkf(errors.Join(unix.SchedSetAttr(loop.PID(), &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0), process.Pin(loop.PID(), cpu)),
			"keeping CPU %d awake", cpu)
		l.Defer(func() { stopLoop(loop) })
	}
	return func() {
		for _, loop := range loops {
			stopLoop(loop)
		}
	}
}

// stopLoop first lets the loop run, or on a busy processor it would be slow to die.
func stopLoop(loop *process.Process) {
	if loop.Running() {
		_ = unix.SchedSetAttr(loop.PID(), &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0)
	}
	loop.Kill()
}

// CPUs lists the processors on which the lab may run.
func (l *Lab) CPUs() []int {
	var allowed unix.CPUSet
	l.Check(unix.SchedGetaffinity(0, &allowed))
	var cpus []int
	for cpu := 0; len(cpus) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// KeepOrder has one processor receive all that arrives at the interface. A veth
// receives on whichever one sent, so packets that leave a shaper can overtake.
func (i *Interface) KeepOrder() {
	i.Namespace.Run("sh", "-c", `echo 1 > "/sys/class/net/$0/queues/rx-0/rps_cpus"`, i.Name)
}
