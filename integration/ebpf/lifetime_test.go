//go:build integration

package ebpf

import (
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestNewPairsAreTaggedWithoutControllerOrAgent(t *testing.T) {
	s := scene.New(t)
	s.Controller.Kill()
	assertClassifies(s, s.VM1, small)

	newcomer := s.Bridge.AddGuest("newcomer")
	t.Logf("with no controller, a new guest was tagged after %v", awaitTag(s, newcomer, small))

	agent(s).Kill()
	for _, guest := range []*lab.Guest{s.VM1, s.VM2, newcomer} {
		assertClassifies(s, guest, small)
	}
}

func TestRestartingTheAgentLeavesNoGapAndRefillsNoBucket(t *testing.T) {
	// At this rate the bucket would take 24 seconds to fill again.
	slow := 10 * policy.Kbit
	s := scene.New(t)
	_, err := s.API.PutOverride(s.Context(), policy.Override{Name: "slow", VMs: []string{"vm1"}, Limits: policy.Limits{Rate: slow}}, api.Wait(30*time.Second))
	s.Check(err)
	s.Classes("eth0")
	bulk := s.VM1.Stream(s.Far, lab.Traffic{Size: 200, Interval: 200 * time.Microsecond, Window: 24, DSCP: own})
	bystander := s.VM2.Stream(s.Far, quiet())
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)

	a := agent(s)
	for _, stop := range []func(){a.Kill, func() { s.Check(a.Stop()) }, a.Kill} {
		stop()
		awaitMore(s, bystander)
		a.Restart()
		s.AwaitGuest("vm1")
		awaitMore(s, bystander)
	}
	labtest.Delivered(t, bulk.Stop())
	labtest.Delivered(t, bystander.Stop())

	packets := s.Wire.Take()
	labtest.Tagged(t, packets.From(s.VM2), small)
	s.Rate = slow
	t.Logf("%.2f bursts in %d packets", s.AssertBulk(packets.From(s.VM1), scene.EBPFLeak), len(packets.From(s.VM1)))
}

// A reboot takes the agent and every device with it, and leaves the state directory.
func TestAfterARebootTheLastPolicyHoldsWithoutAController(t *testing.T) {
	const otherSmall = 34
	s := scene.New(t)
	s.Patch(map[string]any{"small_dscp": otherSmall})
	_, err := s.API.PutOverride(s.Context(), policy.Override{Name: "pin", VMs: []string{"vm2"}, Pin: policy.Large}, api.Wait(30*time.Second))
	s.Check(err)
	s.Controller.Kill()
	agent(s).Kill()
	s.VM1.Remove()
	s.VM2.Remove()
	s.Far.Unplug()
	s.Host.Interface("br0").Delete()

	s.Bridge = s.Host.AddBridge("br0")
	s.Far = s.Bridge.AddUplink("eth0")
	s.Wire = s.Far.Capture()
	s.VM1 = s.Bridge.AddGuest("vm1")
	s.AssertUntouched(s.VM1)
	agent(s).Restart()
	t.Logf("tagging %v after the agent was started", awaitTag(s, s.VM1, otherSmall))
	s.Classes("eth0")
	assertClassifies(s, s.VM1, otherSmall)
	// Guests start after the agent, too.
	awaitTag(s, s.Bridge.AddGuest("vm2"), large)

	s.Controller.Restart()
	s.Patch(map[string]any{"small_dscp": small})
	awaitTag(s, s.VM1, small)
}

func TestRestoreAfterACrashLeavesNoTrace(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.Run("tc", "qdisc", "add", "dev", "vm2", "ingress")
	before := s.Footprint()
	s.Enrol()
	s.Classes("eth0")
	s.AssertTagging(s.VM1)
	s.AssertTagging(s.VM2)

	agent(s).Kill()
	// No bridge leads to this port's program any more.
	s.Host.Run("ip", "link", "set", "vm2", "nomaster")
	agent(s).Restore()
	s.Check(scene.Same(s.Footprint(), before))
	s.AssertUntouched(s.VM1)
	// The helper keeps its journal, emptied.
	s.Check(scene.Same(s.Host.Run("find", agent(s).StateDir, "-type", "f", "-size", "+0", "-printf", "%f "), "journal.json "))
	s.Check(scene.Lacks(s.Host.Run("cat", agent(s).StateDir+"/journal.json"), "eth0"))
}
