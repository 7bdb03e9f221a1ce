package bench

import (
	"maps"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath/datapathtest"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/report"
)

// measureProgram times the program alone, by BPF_PROG_TEST_RUN.
func measureProgram(l *lab.Lab, r *report.Report, schedule Schedule) {
	const packetsInRun = 30_000
	r.Notef("Each packet that the program is timed on goes to a pair drawn at random, is small, and is rewritten.")
	loads := map[string]datapathtest.Load{
		"10 pairs":                                     {Ports: 1, PairsPerPort: 10},
		"100,000 pairs of 2 guests":                    {Ports: 2, PairsPerPort: 50_000},
		"100,000 pairs of 200 guests":                  {Ports: 200, PairsPerPort: 500},
		"100,000 pairs of 200 guests, in trains of 16": {Ports: 200, PairsPerPort: 500, Train: 16},
	}
	names, rigs := slices.Sorted(maps.Keys(loads)), map[string]*datapathtest.Rig{}
	for name, load := range loads {
		l.Check(l.Management.Do(func() (err error) {
			rigs[name], err = datapathtest.New(load)
			return err
		}))
		defer rigs[name].Close()
	}
	times := r.Quantity("The program", "ns a packet")
	for _, name := range report.Alternate(schedule.Progress, schedule.Repeats, names) {
		var runs []float64
		for start := time.Now(); time.Since(start) < schedule.Duration/4; {
			timing, err := rigs[name].Time(packetsInRun)
			l.Check(err)
			runs = append(runs, float64(timing.Tagger().Nanoseconds()))
		}
		times.Arm(name).Add(mean(runs))
	}
	for _, name := range names {
		r.AtMost("The program's time for a packet, with "+name, times.Arm(name).Mean(), 100, " ns")
	}
}
