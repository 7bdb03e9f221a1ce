package bench

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/report"
	"github.com/smallfirst/smallfirst/internal/lab/workload"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	armBareLinux = "bare bridge"
	armControl   = "another bare bridge"
)

// turn is how long one arm runs before the next. A machine's speed drifts by more than
// the engine costs, so only many short turns can tell the two apart.
const turn = 50 * time.Millisecond

// A linuxArm is a host of its own, so that changing arms takes no time.
type linuxArm struct {
	name string
	// override is nil for a host that has no agent.
	override *policy.Override
	stresses []stress
}

// linuxOverhead measures the eBPF engine on a Linux bridge, at the machine's own speed.
func linuxOverhead(l *lab.Lab, schedule Schedule) *report.Report {
	r := report.New("overhead-"+string(l.Datapath), "Overhead of the eBPF engine on a Linux bridge")
	r.Notef("Each arm is a host with one VM and one uplink, and no shaping: the processor is the limit. They take turns of %v.", turn)
	r.Notef("%q raises the thresholds out of reach. %q shows what the method cannot tell apart.", armAllSmall, armControl)
	measureProgram(l, r, schedule)
	t := newTestbed(l, r)
	t.compareLinuxBridges(schedule)
	t.measureAgent(schedule)
	return r
}

func (t *testbed) compareLinuxBridges(schedule Schedule) {
	arms := []*linuxArm{
		{name: armBareLinux},
		{name: armSmallfirst, override: &policy.Override{Mode: policy.Enforce}},
		{name: armNoQueues, override: &policy.Override{UplinkQueues: new(false)}},
		{name: armAllSmall, override: &policy.Override{Limits: policy.Limits{Rate: 10 * policy.Gbit, Burst: 100 * policy.MB}}},
		{name: armControl},
	}
	for i, arm := range arms {
		t.buildLinuxArm(arm, fmt.Sprint("hv", i+1))
	}
	defer t.KeepAwake(t.cpus)()
	turnsInRepeat := int(schedule.Duration / turn)
	for i, s := range arms[0].stresses {
		for _, arm := range arms {
			arm.stresses[i].run(warmUp)
		}
		turns := map[string][]float64{}
		for repeat := range report.Alternate(schedule.Progress, schedule.Repeats, []string{s.title}) {
			for round := range turnsInRepeat {
				// No arm always follows the same one.
				for _, index := range order(repeat*turnsInRepeat+round, len(arms)) {
					turns[arms[index].name] = append(turns[arms[index].name], arms[index].stresses[i].run(turn))
				}
			}
			for _, arm := range arms {
				t.report.Quantity(s.title, s.unit).Arm(arm.name).Add(mean(turns[arm.name][repeat*turnsInRepeat:]))
			}
		}
		for _, arm := range arms[1:] {
			share, margin := shareOf(turns[arm.name], turns[armBareLinux])
			what := fmt.Sprintf("%s, of the bare bridge's: %s (±%.1f at 95%% confidence)", s.title, arm.name, margin)
			if arm.name == armSmallfirst || arm.name == armNoQueues {
				t.report.AtLeast(what, share, s.target, "%")
			} else {
				t.report.Find(what, share, "%")
			}
		}
	}
}

func (t *testbed) buildLinuxArm(arm *linuxArm, host string) {
	bridge := t.AddHost(host).AddBridge("br0")
	guest, far := bridge.AddGuest("vm1").Endpoint, bridge.AddUplink("eth0")
	if override := arm.override; override != nil {
		override.Name, override.Hosts = host, []string{host}
		_, err := t.api.PutOverride(t.Context(), *override, api.Wait(lab.Patience/2))
		t.Check(err)
		t.startAgent(bridge)
		t.awaitQueues(bridge.Host, "eth0", override.UplinkQueues == nil)
	}
	arm.stresses = []stress{
		{"Bulk TCP from the VM", "Mbit/s", 99, t.flood(workload.OneWay(t.Lab, guest, far))},
		{"64-byte packets", "thousands a second", 95, func(d time.Duration) float64 { return workload.PacketRate(t.Lab, guest, far, d) / 1000 }},
	}
}

func order(round, arms int) []int { return rand.New(rand.NewPCG(uint64(round), 0)).Perm(arms) }

func mean(values []float64) (result float64) {
	for _, value := range values {
		result += value / float64(len(values))
	}
	return result
}

// shareOf is one arm's mean as a percentage of another's. The margin comes from their differences, round by round.
func shareOf(arm, base []float64) (share, margin float64) {
	ratio, squares, n := mean(arm)/mean(base), 0.0, float64(len(arm))
	for i := range arm {
		residual := arm[i] - ratio*base[i]
		squares += residual * residual
	}
	return 100 * ratio, 100 * 1.96 * math.Sqrt(squares/(n-1)/n) / mean(base)
}
