package boost

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// Plan returns the settings that hand the threads to the booster, and takes
// any other thread away from it. The journal tells a boost of ours from a
// class that someone else chose.
func (s *Supervisor) Plan(threads []sched.Thread, journal *setting.Journal) []setting.Setting {
	want := fmt.Sprintf("real-time within %.3g%% and %v", s.budget.Share*100, s.budget.Burst)
	var settings []setting.Setting
	wanted := make(map[int]sched.ID, len(threads))
	for _, thread := range threads {
		attr, err := s.attributes(thread.TID)
		if err != nil {
			continue // it has just ended
		}
		knob := classKnob{thread.ID}
		planned := setting.Setting{Target: thread.String(), Name: "boost", Knob: knob, Reason: sched.NotOurs}
		old, recorded := journal.Old(knob)
		if fair := attr.Policy == unix.SCHED_NORMAL; fair || isBoosted(attr) && recorded {
			m := managedThread{thread.ID, resetsOnFork(attr)}
			if !fair {
				m.ResetOnFork = old.Text == fairResettingOnFork
			}
			wanted[thread.TID] = thread.ID
			planned.Want, planned.Reason, planned.Live = want, "a light thread runs ahead of heavy ones while `run` is running", true
			planned.Write = func() error { return s.add(m) }
		}
		settings = append(settings, planned)
	}
	s.keepOnly(wanted)
	return settings
}
