package sched

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// The slices that Linux accepts.
const (
	MinSlice = 100 * time.Microsecond
	MaxSlice = 100 * time.Millisecond
)

// Kinds returns the kinds of knob that this package records.
func Kinds() []setting.Kind {
	return []setting.Kind{setting.KindOf(sliceKnob{}), setting.KindOf(tunableKnob{}), setting.KindOf(xenKnob{})}
}

const sliceReason = "a waking thread gets its turn sooner"

// Slices returns the settings that give the threads a short slice. Before
// Linux 6.12 there is only one slice for the whole machine.
func Slices(threads []Thread, slice time.Duration) []setting.Setting {
	return planSlices(threads, slice, Attributes, "")
}

// planSlices looks for /sys and /proc under root.
func planSlices(threads []Thread, slice time.Duration, attributes func(tid int) (*unix.SchedAttr, error), root string) []setting.Setting {
	var settings []setting.Setting
	for _, thread := range threads {
		knob := sliceKnob{thread.ID}
		s := setting.Setting{Target: thread.String(), Name: "slice", Knob: knob}
		switch attr, err := attributes(thread.TID); {
		case err != nil:
			continue // it has just ended
		case attr.Policy != unix.SCHED_NORMAL:
			s.Reason = NotOurs
		case attr.Runtime == 0:
			return machineSlices(slice, root)
		default:
			s.Want, s.Reason = slice.String(), sliceReason
			s.Write = func() error { return knob.write(slice) }
		}
		settings = append(settings, s)
	}
	return settings
}

// sliceKnob is the slice of one thread in the default class.
type sliceKnob struct{ ID }

func (sliceKnob) Kind() string { return "slice" }

func (k sliceKnob) Read() (setting.Value, error) {
	attr, err := Attributes(k.TID)
	switch {
	case err != nil:
		return setting.Value{}, err
	case attr.Policy != unix.SCHED_NORMAL:
		return setting.Value{Text: Class(attr)}, nil
	}
	return setting.Value{Text: time.Duration(attr.Runtime).String()}, nil
}

// write keeps the thread's other attributes. Zero is the kernel's default.
func (k sliceKnob) write(slice time.Duration) error {
	if err := k.Verify(); err != nil {
		return err
	}
	attr, err := Attributes(k.TID)
	if err != nil {
		return err
	}
	if attr.Policy != unix.SCHED_NORMAL {
		return errors.New(NotOurs)
	}
	attr.Runtime = uint64(slice)
	return orGone(unix.SchedSetAttr(k.TID, attr, 0))
}

// Restore tries the default first: the kernel does not say whether a slice was
// the thread's own, and one that was not should go on following the default.
func (k sliceKnob) Restore(old setting.Value) error {
	slice, err := time.ParseDuration(old.Text)
	if err != nil {
		return err
	}
	if err := k.write(0); err != nil {
		return err
	}
	if now, err := k.Read(); err != nil || now.Text == old.Text {
		return err
	}
	return k.write(slice)
}

// machineSlices uses the tunables of whichever older kernel this is.
func machineSlices(slice time.Duration, root string) []setting.Setting {
	debugfs, sysctl := root+"/sys/kernel/debug/sched/", root+"/proc/sys/kernel/sched_"
	want := strconv.FormatInt(slice.Nanoseconds(), 10)
	for _, paths := range [][]string{
		{debugfs + "base_slice_ns"},                                         // from 6.6
		{debugfs + "min_granularity_ns", debugfs + "wakeup_granularity_ns"}, // from 5.13
		{sysctl + "min_granularity_ns", sysctl + "wakeup_granularity_ns"},
	} {
		if _, err := setting.ReadFile(paths[0]); err != nil {
			continue
		}
		var settings []setting.Setting
		for _, path := range paths {
			settings = append(settings, setting.Setting{
				Target: "kernel", Name: filepath.Base(path), Knob: tunableKnob{path}, Want: want,
				Reason: fmt.Sprint(sliceReason, "; for all threads, since this kernel has no slice for each"),
				Write:  func() error { return setting.WriteFile(path, want) },
			})
		}
		return settings
	}
	return []setting.Setting{{
		Target: "kernel", Name: "slice",
		Reason: "before Linux 6.12 slices are set in debugfs, which is not mounted at /sys/kernel/debug or is locked down",
	}}
}

// tunableKnob is a machine-wide scheduler setting.
type tunableKnob struct {
	Path string `json:"path"`
}

func (tunableKnob) Kind() string                      { return "tunable" }
func (k tunableKnob) Read() (setting.Value, error)    { return setting.ReadFile(k.Path) }
func (k tunableKnob) Restore(old setting.Value) error { return setting.WriteFile(k.Path, old.Text) }
