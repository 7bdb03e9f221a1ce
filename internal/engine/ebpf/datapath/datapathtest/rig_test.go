//go:build integration

package datapathtest

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

func newRig(t testing.TB, load Load) *Rig {
	rig, err := New(load)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(rig.Close)
	return rig
}

func TestAHundredThousandPairsAreInRotation(t *testing.T) {
	rig := newRig(t, Load{Ports: 2, PairsPerPort: 50_000})
	if _, err := rig.Time(100_000); err != nil {
		t.Error(err)
	}
	if pairs, err := rig.Pairs(); pairs != 100_000 {
		t.Errorf("%d pairs are live (%v)", pairs, err)
	}
}

func BenchmarkTagger(b *testing.B) {
	for _, load := range []Load{{1, 10, 1}, {10, 1, 1}, {2, 50_000, 1}, {200, 500, 1}, {200, 500, 16}} {
		b.Run(fmt.Sprintf("%+v", load), func(b *testing.B) {
			rig := newRig(b, load)
			// Short runs, so that on a busy machine most are not preempted.
			var times []time.Duration
			for b.Loop() {
				timing, err := rig.Time(30_000)
				if err != nil {
					b.Fatal(err)
				}
				times = append(times, timing.Tagger())
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)/10]), "p10-ns/packet")
			b.ReportMetric(float64(times[len(times)/2]), "median-ns/packet")
		})
	}
}
