//go:build integration

package demo_test

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/report"
)

func TestEachBenchmarkRunsAllItsArms(t *testing.T) {
	for _, test := range []struct {
		args []string
		file string
		arms int
	}{
		{[]string{"switch", "--load", "40"}, "switch", 5},
		{[]string{"all"}, "all", 6},
		{[]string{"sweep", "--hosts", "2", "--vms", "1", "--flows", "100"}, "sweep", 10},
		{[]string{"overhead"}, "overhead-userspace", 4},
	} {
		t.Run(test.file, func(t *testing.T) {
			l := labtest.New(t)
			machine, temp := newMachine(l)
			out := t.TempDir()

			bench := machine.Start(l.Binary("smallfirst-lab"),
				append(append([]string{"bench"}, test.args...), "--duration", "200ms", "--repeats", "1", "--out", out)...)
			l.Check(bench.Wait())

			document, err := os.ReadFile(filepath.Join(out, test.file+".json"))
			l.Check(err)
			got := counts(t, string(document))
			for arm, samples := range got {
				if samples == 0 {
					t.Errorf("arm %q has no samples", arm)
				}
			}
			if len(got) != test.arms {
				t.Errorf("the arms are %v; want %d", got, test.arms)
			}
			nothingIsLeft(t, machine, temp)
		})
	}
}

// The load of many pairs is left out, because its smallest size is the full one.
func TestFleetBenchmarkTimesSimulatedHostsAndRealBridges(t *testing.T) {
	for _, part := range []string{"hosts", "bridges"} {
		t.Run(part, func(t *testing.T) {
			l := labtest.New(t)
			machine, temp := newMachine(l)
			out := t.TempDir()

			bench := machine.Start(l.Binary("smallfirst-lab"), "bench", "fleet", "--part", part, "--"+part, "10", "--rollouts", "10", "--steady", "1s", "--out", out)
			l.Check(bench.Wait())

			document, err := os.ReadFile(filepath.Join(out, "fleet-"+part+".json"))
			l.Check(err)
			if got := counts(t, string(document)); got["1 "+part] != 10 || got["10 "+part] != 10 {
				t.Errorf("the rollouts that were timed are %v; want 10 at each load", got)
			}
			nothingIsLeft(t, machine, temp)
		})
	}
}

func TestOverheadOnALinuxBridgeJudgesEveryTarget(t *testing.T) {
	l := labtest.New(t)
	machine, temp := newMachine(l)
	out := t.TempDir()
	l.Check(machine.Start(l.Binary("smallfirst-lab"), "bench", "overhead", "--datapath", "linux", "--duration", "100ms", "--repeats", "1", "--out", out).Wait())

	document, err := os.ReadFile(filepath.Join(out, "overhead-linux.json"))
	l.Check(err)
	var r report.Report
	l.Check(json.Unmarshal(document, &r))
	targets := map[string]int{}
	for _, finding := range r.Findings {
		if finding.Target != "" && finding.Value > 0 {
			targets[finding.Target]++
		}
	}
	want := map[string]int{"at most 100 ns": 4, "at least 99%": 2, "at least 95%": 2, "at most 1%": 1, "at most 60 MB": 1}
	if !maps.Equal(targets, want) {
		t.Errorf("there are figures for the targets %v; want %v", targets, want)
	}
	nothingIsLeft(t, machine, temp)
}
