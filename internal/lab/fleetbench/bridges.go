package fleetbench

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
)

const (
	bridgesPerHost = 10
	pairsPerBridge = 10
)

// tap is the far end of a guest's port, where frames are put in by hand.
type tap struct {
	send func(frames ...[]byte)
	mac  []byte
}

func addTap(bridge *lab.Bridge, outside *lab.Namespace, number int) tap {
	return tap{bridge.Plug(outside, fmt.Sprint("vm", number)).FrameSender(), []byte{2, 0, 0, 1, byte(number >> 8), byte(number)}}
}

// frame is addressed to its own sender, so the bridge classifies it and has nowhere to forward it.
func (t tap) frame(pair, payload int) []byte {
	return fakeswitch.Frame(t.mac, t.mac, destination(pair), payload)
}

func (t tap) greet(first, count int) {
	var frames [][]byte
	for pair := range count {
		frames = append(frames, t.frame(first+pair, 18))
	}
	t.send(frames...)
}

func (r rig) addOutside() *lab.Namespace {
	outside := r.AddNamespace("guests")
	outside.Sysctl("net.ipv6.conf.default.disable_ipv6", "1")
	return outside
}

func (b bench) realBridges(ctx context.Context) error {
	b.report.Notef("Real bridges: %d to an ovs-vswitchd, each with one guest and %d pairs. The baseline is a shell loop that sets "+
		"the same pairs' meters with ovs-ofctl mod-meter, over local sockets, and stores nothing.", bridgesPerHost, pairsPerBridge)
	rollouts := b.report.Latency("A new rate confirmed by real bridges")
	baseline, memory := b.report.Quantity("The same change by a loop of ovs-ofctl", "ms"), b.report.Quantity("Controller's peak memory", "MB")
	var arms []string
	var samples []time.Duration
	for _, count := range []int{b.Bridges / 10, b.Bridges} {
		arm := fmt.Sprintf("%d bridges", count)
		arms = append(arms, arm)
		err := b.stage(ctx, arm, func(r rig) {
			hosts := r.buildBridges(count)
			samples = nil
			kbps := 20_000
			for range b.Rollouts {
				kbps++
				samples = append(samples, r.rollOut(kbps))
			}
			rollouts.Arm(arm).Add(samples)
			r.checkMeters(hosts, kbps)
			memory.Arm(arm).Add(r.peakMegabytes())
			baseline.Arm(arm).Add(1000 * r.loopOfctl(hosts, kbps+1).Seconds())
		})
		if err != nil {
			return err
		}
	}
	tenth, full := arms[0], arms[1]
	b.judgeRollouts(full, samples)
	b.report.Find(full+": ovs-ofctl loop over the median rollout", baseline.Arm(full).Mean()/rollouts.Arm(full).Percentile(50), "times")
	b.growth("Real bridges: median rollout", rollouts.Arm(tenth).Percentile(50), rollouts.Arm(full).Percentile(50))
	b.growth("Real bridges: peak memory", memory.Arm(tenth).Mean(), memory.Arm(full).Mean())
	return nil
}

func (r rig) buildBridges(count int) (hosts []*lab.Host) {
	outside := r.addOutside()
	var taps []tap
	for i := range count {
		if i%bridgesPerHost == 0 {
			hosts = append(hosts, r.AddHost(fmt.Sprint("hv", len(hosts))))
		}
		host := hosts[len(hosts)-1]
		bridge := host.AddBridge(fmt.Sprint("br", i%bridgesPerHost))
		host.Vsctl("--no-wait", "set", "bridge", bridge.Name, "external_ids:smallfirst=true")
		taps = append(taps, addTap(bridge, outside, i))
	}
	for _, host := range hosts {
		host.SetManager(r.controller)
	}
	r.awaitTagging(len(hosts))
	r.awaitPairs(count*pairsPerBridge, 0, func() {
		for _, t := range taps {
			t.greet(0, pairsPerBridge)
		}
	})
	return hosts
}

// checkMeters asks the switches themselves whether the pairs have a rate that was confirmed.
func (r rig) checkMeters(hosts []*lab.Host, kbps int) {
	for _, host := range hosts {
		described, err := r.api.Host(r.Context(), host.Name)
		r.Check(err)
		for _, bridge := range described.Bridges {
			if got := strings.Count(host.Ofctl("dump-meters", bridge.MeterBridge), fmt.Sprintf("rate=%d ", kbps)); got < pairsPerBridge {
				r.Check(fmt.Errorf("%s of %s has %d meters at the confirmed rate", bridge.Name, host.Name, got))
			}
		}
	}
}

// loopOfctl ends the controller, which would undo the change, and times making it by hand.
func (r rig) loopOfctl(hosts []*lab.Host, kbps int) time.Duration {
	page, err := r.api.Pairs(r.Context(), api.PairQuery{})
	r.Check(err)
	r.controller.Kill()
	scripts := map[string]string{}
	for _, pair := range page.Items {
		scripts[pair.Host] += fmt.Sprintf("ovs-ofctl -O OpenFlow15 mod-meter %s meter=%d,kbps,burst,stats,bands=type=drop,rate=%d,burst_size=240\n",
			pair.MeterBridge, pair.MeterID, kbps)
	}
	start := time.Now()
	for _, host := range hosts {
		host.Run("sh", "-ec", scripts[host.Name])
	}
	return time.Since(start)
}
