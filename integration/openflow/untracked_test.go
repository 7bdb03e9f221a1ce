//go:build integration

package openflow

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

// Where conntrack cannot carry a verdict, the packets are counted, and a remedy makes them small.

// awaitUntracked checks that vm1 has had as many packets counted as were large, and returns its problem.
func awaitUntracked(s *scene.Scene, packets lab.Packets, cause string) api.HostProblem {
	s.T.Helper()
	want := uint64(len(packets.Tagged(large)))
	if want == 0 {
		s.T.Fatal("no packet was large")
	}
	// Each guest has also sent a few multicast listener reports, which conntrack does not follow.
	const reports = 4
	counted := s.AwaitHost(fmt.Sprint(want, " packets are counted for vm1 alone"), func(h api.Host) bool {
		return h.Bridges[0].Guests[0].UntrackedPackets-want <= reports && h.Bridges[0].Guests[1].UntrackedPackets <= reports
	}).Bridges[0].Guests[0].UntrackedPackets
	_, value, _ := strings.Cut(s.Controller.Call("GET", "/metrics", ""), `smallfirst_guest_untracked_packets_total{host="hv1",port="vm1",vm="vm1"} `)
	var inMetrics uint64
	if _, err := fmt.Sscan(value, &inMetrics); err != nil || inMetrics-counted > reports {
		s.T.Errorf("the metrics count %d packets, and the API %d (%v)", inMetrics, counted, err)
	}
	problem := s.AwaitProblem("untracked_packets")
	s.Check(scene.Contains(problem.Message, cause))
	return problem
}

// untrackedScene has a deep bucket, so that only conntrack can make a packet large.
func untrackedScene(t *testing.T, serveArgs ...string) *scene.Scene {
	s := scene.New(t, serveArgs...)
	s.Patch(map[string]any{"burst_bytes": 10 * policy.MB, "idle_ms": 600_000})
	s.Introduce(s.VM1, s.Far, false)
	return s
}

func TestAnswersToRequestsThatBypassTheHostAreCounted(t *testing.T) {
	s := untrackedScene(t)
	answer := func() lab.Packets {
		return s.Blast(s.VM1, s.Rate, 20, func(i int) []byte {
			return s.Packet(s.VM1).TCP(layers.TCP{SrcPort: 80, DstPort: layers.TCPPort(2000 + i), SYN: true, ACK: true, Window: 60000}, 0)
		})
	}
	follow(s, awaitUntracked(s, answer(), "no enrolled bridge"))
	s.AwaitGuest("vm1")
	labtest.Tagged(t, answer(), small)
}

func TestControlFragmentsAreCounted(t *testing.T) {
	s := untrackedScene(t)
	send := func() lab.Packets {
		labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Size: 4000, Count: 10, Interval: 10 * time.Millisecond}))
		return s.Sent(s.VM1)
	}
	follow(s, awaitUntracked(s, send(), "fragments"))
	s.AwaitGuest("vm1")
	labtest.Tagged(t, send(), small)
}

// In the kernel it is nf_conntrack_tcp_loose=0 that does this, and in userspace a stream whose
// acknowledgements take another path.
func TestTCPThatConntrackCallsInvalidIsCounted(t *testing.T) {
	s := untrackedScene(t)
	cause := "another path"
	if s.Kernel() {
		cause = "nf_conntrack_tcp_loose"
		s.Host.Sysctl("net.netfilter.nf_conntrack_tcp_loose", "0")
	}
	stream := func(port layers.TCPPort) lab.Packets {
		return s.Blast(s.VM1, s.Rate, 200, func(i int) []byte {
			return s.Packet(s.VM1).TCP(layers.TCP{SrcPort: 80, DstPort: port, ACK: true, Seq: uint32(1 + 1400*i), Ack: 1, Window: 500}, 1400)
		})
	}
	follow(s, awaitUntracked(s, stream(2000), cause))
	labtest.Tagged(t, stream(2001), small)
}

func TestControlConnectionsBeyondTheLimitAreCounted(t *testing.T) {
	s := untrackedScene(t, "--zone-limit=64")
	connect := func(first int) lab.Packets {
		return s.Blast(s.VM1, s.Rate, 300, func(i int) []byte { return s.Packet(s.VM1).UDP(first+i, 7, 10) })
	}
	flag, found := strings.CutPrefix(awaitUntracked(s, connect(2000), "faster than conntrack").Remedy, "restart smallfirst serve with ")
	if !found {
		t.Fatalf("the remedy is %q", flag)
	}
	s.Controller.Args = append(s.Controller.Args, flag)
	s.RestartController()
	s.AwaitGuest("vm1")
	labtest.Tagged(t, connect(3000), small)
	awaitNo(s, "untracked_packets")
}

// The userspace datapath counts expired entries until a sweep, every 20 s.
func TestControlSteadyConnectionsOutlastTheSweep(t *testing.T) {
	const limit, perSecond, frame = 1024, 150, 60
	s := untrackedScene(t, fmt.Sprint("--zone-limit=", limit))
	s.Host.Run(s.Binary("smallfirst-host"), "apply", "--state-dir", s.Dir("helper"), "--ovs-rundir", s.Host.RunDir, "--scheduler", "off")
	s.Check(scene.Contains(s.Host.Appctl("dpctl/ct-get-limits", fmt.Sprint("zone=", zoneOfVM1(s))), fmt.Sprint("limit=", 16*limit, ",")))
	packets := s.Blast(s.VM1, 8*frame*perSecond, 22*perSecond, func(i int) []byte { return s.Packet(s.VM1).UDP(10_000+i, 7, 18) })
	labtest.Tagged(t, packets, small)
}
