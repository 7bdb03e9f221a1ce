package process

import (
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// A Priority is a real-time priority, and the processors on which it applies.
type Priority struct {
	Level int
	CPUs  []int
}

// apply puts a thread in the ordinary class if the level is zero.
func (p Priority) apply(thread int, flags uint64) error {
	attr := &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(p.Level), Flags: flags}
	if p.Level == 0 {
		// The kernel remembers a thread's nice value while it is real-time.
		inverted, err := unix.Getpriority(unix.PRIO_PROCESS, thread)
		if err != nil {
			return err
		}
		attr = &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: int32(20 - inverted)}
	}
	return errors.Join(unix.SchedSetAttr(thread, attr, 0), Pin(thread, p.CPUs...))
}

// Pin keeps a thread on some processors.
func Pin(thread int, cpus ...int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	return unix.SchedSetaffinity(thread, &set)
}

// SetRealTime runs the process's main thread, which in ovs-vswitchd is the one that
// forwards, ahead of all ordinary work, as if it had a core of its own.
func (p *Process) SetRealTime(priority Priority) {
	p.scenario.Checkf(priority.apply(p.PID(), unix.SCHED_FLAG_RESET_ON_FORK), "giving %s real-time priority", p.Name)
}

// ApplyToSelf gives the priority to every thread of this process.
func (p Priority) ApplyToSelf() error {
	// The second pass catches threads that were born during the first.
	for range 2 {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if err := p.apply(id, 0); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}

// Allowed reports whether a thread may have the priority.
func (p Priority) Allowed() bool {
	result := make(chan error)
	go onDisposableThread(func() { result <- p.apply(0, unix.SCHED_FLAG_RESET_ON_FORK) })
	return <-result == nil
}
