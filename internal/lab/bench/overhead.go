package bench

import (
	"fmt"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/report"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/internal/lab/workload"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	armBare     = "NORMAL only"
	armNoQueues = "smallfirst, no uplink queues"
	armAllSmall = "smallfirst, all small"
	armEBPF     = "smallfirst, eBPF engine"
)

type overheadArm struct {
	name    string
	tagging tagging
	queues  bool
}

func (a overheadArm) String() string { return a.name }

// A stress keeps the datapath as busy as it can, and returns what it achieved.
type stress struct {
	title, unit string
	// target is the percentage of the bare bridge's figure to reach, if any.
	target float64
	run    func(time.Duration) float64
}

// Overhead measures what the pipeline costs one bridge when nothing is congested.
func Overhead(l *lab.Lab, schedule Schedule) *report.Report {
	if l.Datapath == lab.LinuxBridge {
		return linuxOverhead(l, schedule)
	}
	r := report.New("overhead-"+string(l.Datapath), fmt.Sprintf("Overhead on the %s datapath", l.Datapath))
	r.Notef("One VM and one uplink, with no shaping: the processor is the limit.")
	r.Notef("%q raises the thresholds out of reach, so that every packet takes the path of a small pair.", armAllSmall)
	if vm.Inside() {
		r.Notef("Emulated in QEMU: read the ratios, not the speeds.")
	}
	t := newTestbed(l, r)
	bridge := t.addHost("hv1")
	guest, far := bridge.AddGuest("vm1").Endpoint, bridge.AddUplink("eth0")
	bridge.Host.EnlargeBuffers()

	stresses := []stress{
		{"Bulk TCP from the VM", "Mbit/s", 97, t.flood(workload.OneWay(l, guest, far))},
		{"Bulk TCP to the VM", "Mbit/s", 97, t.flood(workload.OneWay(l, far, guest))},
		{"64-byte packets", "thousands a second", 0, func(d time.Duration) float64 { return workload.PacketRate(l, guest, far, d) / 1000 }},
		{"New connections", "a second", 0, func(d time.Duration) float64 { return workload.ConnectionRate(l, guest, far, d) }},
	}
	for _, s := range stresses {
		r.Quantity(s.title, s.unit)
	}
	queries := workload.Source{
		Pipes: []*workload.Pipe{workload.Queries(l, far, guest)}, PerSecond: queriesPerSecond, Size: workload.Fixed(200),
	}
	latency := r.Latency("200-byte queries")
	arms := []overheadArm{
		{armBare, tagging{}, false},
		{armSmallfirst, defaultTagging(), true},
		{armNoQueues, defaultTagging(), false},
		{armAllSmall, tagging{rate: 10 * policy.Gbit, burst: 100 * policy.MB}, true},
	}
	if l.Datapath == lab.Kernel {
		r.Notef("The arms that name no engine have the OpenFlow engine.")
		arms = append(arms, overheadArm{name: armEBPF, queues: true})
	}
	var agent *lab.Agent
	for repeat, arm := range report.Alternate(schedule.Progress, schedule.Repeats, arms) {
		if agent != nil && arm.name != armEBPF {
			agent.Restore()
			agent = nil
		}
		t.use(arm.tagging)
		if agent == nil && arm.name == armEBPF {
			t.setThresholds(defaultTagging())
			agent = t.startAgent(bridge)
		}
		t.useQueues(bridge.Host, "eth0", arm.queues)
		letSleep := l.KeepAwake(t.cpus)
		latency.Arm(arm.name).Add(workload.Times(t.play(repeat, schedule.Duration, queries)[0]))
		letSleep()
		for _, s := range stresses {
			cold := takeProfile(l, bridge)
			// Long enough for the pair to turn large, and for the cache misses that follow to drain.
			s.run(schedule.Duration)
			before := takeProfile(l, bridge)
			r.Quantity(s.title, s.unit).Arm(arm.name).Add(s.run(schedule.Duration))
			after, name := takeProfile(l, bridge), s.title+", "+arm.name
			after.record(r, before, name)
			r.Quantity("Lost in cache misses, warm-up included", "packets").Arm(name).Add(after.lost - cold.lost)
		}
	}

	for _, s := range stresses {
		table := r.Quantity(s.title, s.unit)
		what, share := s.title+", of the bare bridge's", 100*table.Arm(armSmallfirst).Mean()/table.Arm(armBare).Mean()
		if s.target > 0 {
			r.AtLeast(what, share, s.target, "%")
		} else {
			r.Find(what, share, "%")
		}
		if l.Datapath == lab.Kernel {
			r.Find(what+", with the eBPF engine", 100*table.Arm(armEBPF).Mean()/table.Arm(armBare).Mean(), "%")
		}
	}
	r.Find("Added to a query's median round trip", 1000*(latency.Arm(armSmallfirst).Percentile(50)-latency.Arm(armBare).Percentile(50)), " µs")
	return r
}

func (t *testbed) useQueues(host *lab.Host, uplink string, wanted bool) {
	host.Vsctl("set", "interface", uplink, fmt.Sprint("external_ids:smallfirst-queues=", wanted))
	t.awaitQueues(host, uplink, wanted)
}

func (t *testbed) awaitQueues(host *lab.Host, uplink string, wanted bool) {
	t.Eventually("the uplink's queues to follow", func() error {
		if qdiscs := host.Run("tc", "qdisc", "show", "dev", uplink); strings.Contains(qdiscs, "htb") != wanted {
			return fmt.Errorf("it has %s", qdiscs)
		}
		return nil
	})
}

func (t *testbed) flood(pipe *workload.Pipe) func(time.Duration) float64 {
	return func(duration time.Duration) float64 {
		stop := pipe.Flood(t.Context())
		t.Sleep(duration)
		rate, err := stop()
		t.Check(err)
		return float64(rate) / float64(policy.Mbit)
	}
}
