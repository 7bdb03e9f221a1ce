package sched

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

func wantSettings(t *testing.T, settings []setting.Setting, want ...string) {
	t.Helper()
	var got []string
	for _, s := range settings {
		if s.Write == nil {
			s.Want = "(" + s.Reason + ")"
		}
		got = append(got, fmt.Sprintf("%s %s %s", s.Target, s.Name, s.Want))
	}
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Fatalf("got %q\nwant %q", got, want)
	}
}

func TestOnlyThreadsInTheDefaultClassGetASlice(t *testing.T) {
	fakeAttributes := func(tid int) (*unix.SchedAttr, error) {
		if attr := map[int]*unix.SchedAttr{1: {Runtime: 3e6}, 2: {Policy: unix.SCHED_FIFO}}[tid]; attr != nil {
			return attr, nil
		}
		return nil, setting.ErrGone
	}
	threads := []Thread{{ID{TID: 1}, 1, "fair"}, {ID{TID: 2}, 1, "pinned"}, {ID{TID: 3}, 1, "ended"}}
	wantSettings(t, planSlices(threads, MinSlice, fakeAttributes, t.TempDir()), "fair (1/1) slice 100µs", "pinned (1/2) slice ("+NotOurs)
}

func TestOlderKernelsGetTheirNewestTunables(t *testing.T) {
	root := t.TempDir()
	plan := func() []setting.Setting {
		return planSlices([]Thread{{}, {}}, MinSlice, func(int) (*unix.SchedAttr, error) { return new(unix.SchedAttr), nil }, root)
	}
	wantSettings(t, plan(), "kernel slice (before Linux 6.12")
	writeFile(t, root+"/proc/sys/kernel/sched_min_granularity_ns", "1")
	wantSettings(t, plan(), "kernel sched_min_granularity_ns 100000", "kernel sched_wakeup_granularity_ns 100000")
	writeFile(t, root+"/sys/kernel/debug/sched/min_granularity_ns", "1")
	wantSettings(t, plan(), "kernel min_granularity_ns 100000", "kernel wakeup_granularity_ns 100000")
	writeFile(t, root+"/sys/kernel/debug/sched/base_slice_ns", "3000000\n")
	wantSettings(t, plan(), "kernel base_slice_ns 100000")

	s := plan()[0]
	check(t, s.Write())
	if now, err := s.Knob.Read(); now.Text != "100000" {
		t.Errorf("the tunable reads %q, %v", now.Text, err)
	}
}

func TestASliceIsPutBackUnlessTheClassHasChanged(t *testing.T) {
	thread, _ := startThread(t, "worker")
	knob := sliceKnob{thread.ID}
	old, err := knob.Read()
	check(t, errors.Join(err, knob.write(MinSlice), knob.Restore(old)))
	if now, _ := knob.Read(); now.Text != old.Text {
		t.Errorf("the slice is %s, and was %s", now.Text, old.Text)
	}
	check(t, SetPolicy(thread.TID, unix.SCHED_BATCH, 0))
	if now, _ := knob.Read(); now.Text != "SCHED_BATCH" || fmt.Sprint(knob.Restore(old)) != NotOurs {
		t.Errorf("a thread in %s was not left alone", now.Text)
	}
}

// fakeXL has three pools, and records its last command.
const fakeXL = `#!/bin/sh
echo "$*" >"$0.last"
case "$*" in
cpupool-list) printf 'Name CPUs Sched Active Domain count\nPool-0 2 credit2 y 1\nold 1 credit y 0\nfixed 1 null y 0\n' ;;
"sched-credit2 -s -p Pool-0") echo "Cpupool Pool-0: ratelimit=1000us" ;;
"sched-credit -s -p old") echo "Cpupool old: tslice=30ms ratelimit=1000us migration-delay=0us" ;;
esac
`

func TestXenPoolsGetWhatTheirSchedulerHas(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	if got := XenSlices(MinSlice); len(got) != 1 || got[0].Err == nil {
		t.Errorf("without xl: %+v", got)
	}
	writeFile(t, dir+"/xl", fakeXL)
	settings := XenSlices(1500 * time.Microsecond)
	wantSettings(t, settings, "Xen Pool-0 credit2 ratelimit=1500us", "Xen old credit tslice=2ms ratelimit=1500us", "Xen fixed null (only credit")
	for i, want := range []struct{ present, command string }{
		{"ratelimit=1000us", "sched-credit2 -s -p Pool-0 -r 1500\n"},
		{"tslice=30ms ratelimit=1000us", "sched-credit -s -p old -r 1500 -t 2\n"},
	} {
		present, err := settings[i].Knob.Read()
		check(t, errors.Join(err, settings[i].Write()))
		if command, _ := os.ReadFile(dir + "/xl.last"); present.Text != want.present || string(command) != want.command {
			t.Errorf("read %q and ran %q; want %q", present.Text, command, want)
		}
	}
	if _, err := (xenKnob{"destroyed", "credit"}).Read(); !errors.Is(err, setting.ErrGone) {
		t.Errorf("a pool that has gone: %v", err)
	}
}
