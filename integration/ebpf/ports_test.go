//go:build integration

package ebpf

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/process"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestPortsComeAndGo(t *testing.T) {
	s := scene.New(t)
	bystander := s.VM2.Stream(s.Far, quiet())
	seen := s.Far.Capture()
	for range 3 {
		guest := s.Bridge.AddGuest("vm3")
		t.Logf("a new guest was tagged after %v", awaitTag(s, guest, small))
		s.AwaitPair(guest, s.Far.IPv4, policy.Small)
		guest.Remove()
	}
	awaitGuests(s, "vm1", "vm2")
	s.Check(scene.Lacks(fmt.Sprint(s.Pairs()), "vm3"))

	hooks := s.Hooks()
	leaver := s.Bridge.AddGuest("leaver")
	s.AwaitGuest("leaver")
	s.Host.Run("ip", "link", "set", "leaver", "nomaster")
	s.Eventually("a port that left the bridge has no program", func() error { return scene.Same(s.Hooks(), hooks) })
	s.Bridge.AddPort(leaver.NIC.Peer)
	awaitTag(s, leaver, small)

	// The next agent finds out what happened while there was none.
	agent(s).Kill()
	s.Host.Run("ip", "link", "set", "leaver", "nomaster")
	late := s.Bridge.AddGuest("late")
	agent(s).Restart()
	awaitTag(s, late, small)
	late.Remove()
	awaitGuests(s, "vm1", "vm2")
	s.Eventually("only guests have a program", func() error { return scene.Same(s.Hooks(), hooks) })

	labtest.Delivered(t, bystander.Stop())
	labtest.Tagged(t, seen.Take().From(s.VM2), small)
}

// Tiny frames have the two processors contend for each bucket some hundreds of times.
func TestSendingFromTwoCPUsGainsNothing(t *testing.T) {
	const pairs, frames = 40, 800
	s := scene.New(t)
	s.Patch(map[string]any{"rate_bps": 100 * policy.Kbit, "source_rate_bps": policy.Gbit, "source_burst_bytes": 10 * policy.MB})
	s.Rate = 100 * policy.Kbit
	s.Classes("eth0")
	cpus := s.CPUs()
	if len(cpus) < 2 {
		t.Fatal("this test needs two processors")
	}
	senders := []func(...[]byte){s.VM1.NIC.FrameSender(), s.VM1.NIC.FrameSender()}
	worst := 0.0
	for pair := range pairs {
		batch := slices.Repeat([][]byte{s.Packet(s.VM1).To(fmt.Sprint("203.0.113.", pair+1)).UDP(7, 7, 22)}, frames)
		var ready, done sync.WaitGroup
		ready.Add(len(senders))
		for i, send := range senders {
			done.Go(func() {
				// The thread ends with the goroutine, and its affinity with it.
				runtime.LockOSThread()
				if err := process.Pin(0, cpus[i]); err != nil {
					t.Error(err)
				}
				ready.Done()
				ready.Wait()
				send(batch...)
			})
		}
		done.Wait()
		s.Eventually("all arrive", func() error { return scene.Count(s.Wire.Packets().Where(scene.IsForged), 2*frames) })
		packets := s.Wire.Take().Where(scene.IsForged)
		slices.SortStableFunc(packets, func(a, b lab.Packet) int { return a.Time.Compare(b.Time) })
		leak := s.AssertBulk(packets, scene.EBPFLeak)
		if worst = max(worst, leak); packets.Tagged(small).Bytes() < scene.Burst*9/10 {
			t.Errorf("a new pair was large after only %.2f bursts", leak)
		}
	}
	t.Logf("at most %.3f bursts", worst)
}

func testBondedUplink(t *testing.T) {
	s := scene.Bare(t)
	s.Datapath = lab.LinuxBridge
	other := s.AddHost("hv2").AddBridge("br0")
	for _, member := range []string{"eth0", "eth1"} {
		s.Host.Cable(member, other.Host.Namespace, member)
	}
	for _, bridge := range []*lab.Bridge{s.Bridge, other} {
		bridge.Host.Run("sh", "-ec", "ip link add bond0 up type bond mode balance-xor xmit_hash_policy layer3+4; "+
			"for member in eth0 eth1; do ip link set $member down; ip link set $member master bond0; done")
		bridge.AddPort(bridge.Host.Interface("bond0"))
	}
	s.Bridge.Uplinks = append(s.Bridge.Uplinks, s.Host.Interface("bond0"))
	s.VM1, s.Far = s.Bridge.AddGuest("vm1"), other.AddGuest("far").Endpoint
	s.Wire = s.Far.Capture()
	s.Enrol()
	awaitGuests(s, "vm1")
	awaitNoProblem(s)
	s.Classes("eth0")
	s.Classes("eth1")
	s.AssertTagging(s.VM1)
}
