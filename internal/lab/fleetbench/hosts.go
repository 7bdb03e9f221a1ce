package fleetbench

import (
	"context"
	"fmt"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
)

const (
	guestsPerHost = 10
	pairsPerGuest = 10
	pairsPerHost  = guestsPerHost * pairsPerGuest
	largePerHost  = 5
)

func (b bench) simulatedHosts(ctx context.Context) error {
	b.report.Notef("Simulated hosts run in the benchmark's process, and share the machine's cores with the controller. "+
		"Each speaks OVSDB and OpenFlow over TCP and has %d guests with %d pairs, %d of them large. They keep rows, flows and "+
		"meters but forward nothing, and answer at once.", guestsPerHost, pairsPerHost, largePerHost)
	b.report.Notef("A rollout is timed from sending PATCH /v1/policy?wait= to its answer. Every pair's meter is then checked to have the new rate.")
	// Collecting the fakes' garbage would take cores from the controller.
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	rollouts := b.report.Latency("A new rate confirmed by simulated hosts")
	cpu, memory := b.report.Quantity("Controller's CPU when steady", "cores"), b.report.Quantity("Controller's peak memory", "MB")
	work := b.report.Quantity("Controller's CPU time during one rollout, its steady work included", "ms")
	var arms []string
	var samples []time.Duration
	for _, count := range []int{b.Hosts / 10, b.Hosts} {
		arm := fmt.Sprintf("%d hosts", count)
		arms = append(arms, arm)
		err := b.stage(ctx, arm+" (simulated)", func(r rig) {
			start := time.Now()
			hosts := r.simulate(count)
			b.report.Quantity("Connecting and finding every pair", "s").Arm(arm).Add(time.Since(start).Seconds())
			used, elapsed := r.cpuDuring(func() { r.Sleep(b.Steady) })
			cpu.Arm(arm).Add(used / elapsed)
			used, _ = r.cpuDuring(func() { samples = r.rollOutTo(hosts, b.Rollouts) })
			work.Arm(arm).Add(1000 * used / float64(b.Rollouts))
			rollouts.Arm(arm).Add(samples)
			r.awaitPairs(count*pairsPerHost, count*largePerHost, func() {})
			memory.Arm(arm).Add(r.peakMegabytes())
		})
		if err != nil {
			return err
		}
	}
	tenth, full := arms[0], arms[1]
	b.judgeRollouts(full, samples)
	b.report.AtMost(full+": peak memory", memory.Arm(full).Mean(), 1000, "MB")
	b.report.AtMost(full+": CPU when steady", cpu.Arm(full).Mean(), 1, "cores")
	b.growth("Simulated hosts: median rollout", rollouts.Arm(tenth).Percentile(50), rollouts.Arm(full).Percentile(50))
	added := func(arm string) float64 { return work.Arm(arm).Mean() - cpu.Arm(arm).Mean()*rollouts.Arm(arm).Mean() }
	b.growth("Simulated hosts: CPU time that a rollout adds", added(tenth), added(full))
	b.growth("Simulated hosts: peak memory", memory.Arm(tenth).Mean(), memory.Arm(full).Mean())
	b.growth("Simulated hosts: CPU when steady", cpu.Arm(tenth).Mean(), cpu.Arm(full).Mean())
	return nil
}

func (r rig) rollOutTo(hosts map[string]*fakeswitch.Host, times int) (samples []time.Duration) {
	for i := range times {
		kbps := 20_001 + i
		samples = append(samples, r.rollOut(kbps))
		for name, host := range hosts {
			if got := host.MetersAt(uint32(kbps)); got < pairsPerHost {
				r.Check(fmt.Errorf("%s was counted as confirmed with %d meters at the new rate", name, got))
			}
		}
	}
	return samples
}

// simulate connects fake hosts, and brings their pairs to a steady state.
func (r rig) simulate(count int) map[string]*fakeswitch.Host {
	ctx, stop := context.WithCancel(r.Context())
	var running sync.WaitGroup
	r.Defer(func() {
		stop()
		running.Wait()
	})
	hosts := map[string]*fakeswitch.Host{}
	for i := range count {
		name := fmt.Sprintf("sim-%05d", i)
		host := fakeswitch.NewHost(name, i, guestsPerHost)
		hosts[name] = host
		running.Go(func() {
			host.Run(ctx, r.Management.DialContext, strings.TrimPrefix(r.controller.ManagerTarget(), "tcp:"))
		})
	}
	r.awaitTagging(count)
	r.awaitPairs(count*pairsPerHost, 0, func() {
		for _, host := range hosts {
			for i := range pairsPerHost {
				r.Check(host.Report(1+i/pairsPerGuest, destination(i%pairsPerGuest)))
			}
		}
	})

	// The first pairs of each host's first guest turn large.
	large := map[string][]api.Pair{}
	for name := range hosts {
		page, err := r.api.Pairs(ctx, api.PairQuery{Host: name, Limit: largePerHost})
		r.Check(err)
		large[name] = page.Items
	}
	r.awaitPairs(count*pairsPerHost, count*largePerHost, func() {
		for name, pairs := range large {
			for _, pair := range pairs {
				r.Check(hosts[name].Flood(pair.MeterID, true))
				r.Check(hosts[name].ReportEmptyBucket(1, pair.Addresses[0]))
			}
		}
	})
	return hosts
}
