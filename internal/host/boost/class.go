package boost

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// The lowest real-time priorities, so that all other real-time work comes first.
const (
	boostPriority   = 1
	boosterPriority = 2
)

var errNotOurs = errors.New(sched.NotOurs)

// isBoosted reports whether the attributes are those that promote gives.
func isBoosted(attr *unix.SchedAttr) bool {
	return attr.Policy == unix.SCHED_RR && attr.Priority == boostPriority && resetsOnFork(attr)
}

func resetsOnFork(attr *unix.SchedAttr) bool { return attr.Flags&unix.SCHED_FLAG_RESET_ON_FORK != 0 }

// promote makes a fair thread real-time. What the thread starts does not
// inherit the class.
func promote(tid int) error {
	attr, err := sched.Attributes(tid)
	if err != nil {
		return err
	}
	if attr.Policy != unix.SCHED_NORMAL {
		return errNotOurs
	}
	err = sched.SetPolicy(tid, unix.SCHED_RR|unix.SCHED_RESET_ON_FORK, boostPriority)
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("the kernel refuses the real-time class; give the thread's cgroup a cpu.rt_runtime_us, or use --scheduler slice: %w", err)
	}
	return err
}

// demote undoes promote, unless someone has chosen another class since.
func demote(tid int, resetOnFork bool) error {
	attr, err := sched.Attributes(tid)
	switch {
	case err != nil:
		return err
	case !isBoosted(attr):
		return nil
	case resetOnFork:
		return sched.SetPolicy(tid, unix.SCHED_NORMAL|unix.SCHED_RESET_ON_FORK, 0)
	}
	return sched.SetPolicy(tid, unix.SCHED_NORMAL, 0)
}

// classKnob is the class of a thread that the booster may change.
type classKnob struct{ sched.ID }

// Kinds returns the kinds of knob that this package records.
func Kinds() []setting.Kind { return []setting.Kind{setting.KindOf(classKnob{})} }

func (classKnob) Kind() string { return "boost" }

const fairResettingOnFork = "SCHED_OTHER|SCHED_RESET_ON_FORK"

func (k classKnob) Read() (setting.Value, error) {
	attr, err := sched.Attributes(k.TID)
	if err != nil {
		return setting.Value{}, err
	}
	if attr.Policy == unix.SCHED_NORMAL && resetsOnFork(attr) {
		return setting.Value{Text: fairResettingOnFork}, nil
	}
	return setting.Value{Text: sched.Class(attr), Ours: isBoosted(attr)}, nil
}

func (k classKnob) Restore(old setting.Value) error {
	if err := k.Verify(); err != nil {
		return err
	}
	return demote(k.TID, old.Text == fairResettingOnFork)
}

// becomeRealTime raises every thread of this process, so that none of the Go
// runtime's can be kept waiting by the thread that we are about to demote.
func becomeRealTime() error {
	raised := map[int]bool{}
	for before := -1; len(raised) > before; {
		before = len(raised)
		tids, err := sched.ThreadsOf(os.Getpid())
		if err != nil {
			return err
		}
		for _, tid := range tids {
			if err := sched.SetPolicy(tid, unix.SCHED_FIFO, boosterPriority); err != nil {
				return fmt.Errorf("the helper cannot run real-time; it needs CAP_SYS_NICE and, with real-time group scheduling, a cpu.rt_runtime_us: %w", err)
			}
			raised[tid] = true
		}
	}
	return nil
}
