// Package sched finds the threads that run VMs, and shortens the time that a
// waking one waits: through Linux's slices, or Xen's scheduler parameters.
package sched

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// ID identifies one thread: the kernel reuses a number, but not with the
// same start time.
type ID struct {
	TID     int    `json:"tid"`
	Started uint64 `json:"started"`
}

// Thread is a thread that a Finder found.
type Thread struct {
	ID
	PID  int
	Name string
}

func (t Thread) String() string { return fmt.Sprintf("%s (%d/%d)", t.Name, t.PID, t.TID) }

// Identify returns the thread that has this number now.
func Identify(tid int) (ID, error) {
	// The short path, /proc/TID/stat, sums over all threads of the process.
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/stat", tid, tid))
	if err != nil {
		return ID{}, orGone(err)
	}
	started, err := parseStartTime(stat)
	return ID{tid, started}, err
}

// parseStartTime counts from the last parenthesis, since the name before it
// may hold anything.
func parseStartTime(stat []byte) (uint64, error) {
	const state, startTime = 0, 19
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startTime {
		return 0, fmt.Errorf("a thread's stat in /proc has only %d fields after its name", len(fields))
	}
	if string(fields[state]) == "Z" {
		return 0, setting.ErrGone
	}
	return strconv.ParseUint(string(fields[startTime]), 10, 64)
}

func orGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return setting.ErrGone
	}
	return err
}

// Verify returns setting.ErrGone if the number is no longer this thread's. It
// reads /proc, so it is called before a change and not before every read.
func (id ID) Verify() error {
	now, err := Identify(id.TID)
	if err == nil && now != id {
		return setting.ErrGone
	}
	return err
}

// Attributes returns a thread's scheduling attributes, or setting.ErrGone.
func Attributes(tid int) (*unix.SchedAttr, error) {
	attr, err := unix.SchedGetAttr(tid, 0)
	return attr, orGone(err)
}

// SetPolicy changes a thread's class. Unlike sched_setattr it keeps the nice
// value, which cannot be read while the thread is real-time.
func SetPolicy(tid int, policy uint32, priority int32) error {
	_, _, errno := unix.RawSyscall(unix.SYS_SCHED_SETSCHEDULER, uintptr(tid), uintptr(policy), uintptr(unsafe.Pointer(&priority)))
	if errno != 0 {
		return orGone(errno)
	}
	return nil
}

// Class names a thread's scheduling class as chrt does.
func Class(attr *unix.SchedAttr) string {
	switch attr.Policy {
	case unix.SCHED_NORMAL:
		return "SCHED_OTHER"
	case unix.SCHED_FIFO:
		return fmt.Sprint("SCHED_FIFO ", attr.Priority)
	case unix.SCHED_RR:
		return fmt.Sprint("SCHED_RR ", attr.Priority)
	case unix.SCHED_BATCH:
		return "SCHED_BATCH"
	case unix.SCHED_IDLE:
		return "SCHED_IDLE"
	case unix.SCHED_DEADLINE:
		return "SCHED_DEADLINE"
	}
	return fmt.Sprint("policy ", attr.Policy)
}

// NotOurs is the reason for leaving alone a thread outside the default class.
const NotOurs = "someone else chose this thread's scheduling class"
