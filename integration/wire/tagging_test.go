//go:build integration

package wire

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestQuietPairsAreSmallFromTheirFirstPacket(t *testing.T) {
	s := scene.New(t)
	for _, ipv6 := range []bool{false, true} {
		for _, protocol := range []lab.Protocol{lab.UDP, lab.TCP, lab.Ping} {
			traffic := s.Few(protocol, ipv6)
			traffic.DSCP, traffic.ECN = 10, 2
			labtest.Delivered(t, s.VM1.Send(s.Far, traffic))
			packets := s.Sent(s.VM1)
			labtest.Tagged(t, packets, small)
			if lost := packets.Where(func(p lab.Packet) bool { return p.Protocol == lab.UDP && p.ECN != 2 }); len(lost) > 0 {
				t.Errorf("the guest's ECN bits were changed: %s", lost[0])
			}
		}
	}
}

func TestAnswersToPingsAndHandshakesAreSmall(t *testing.T) {
	s := scene.New(t)
	s.Introduce(s.VM2, s.Far, false)
	// vm1 has never spoken, so its MAC address is unknown at first. Its answer teaches us, and
	// one that was under way as it moved to its own zones would be large.
	labtest.Delivered(t, s.Far.Send(s.VM1, lab.Traffic{Protocol: lab.Ping, Count: 1}))
	labtest.Tagged(t, s.Sent(s.VM1), small)
	s.Introduce(s.VM1, s.Far, false)
	for _, guest := range []*lab.Guest{s.VM1, s.VM2} {
		for _, ipv6 := range []bool{false, true} {
			for _, protocol := range []lab.Protocol{lab.Ping, lab.TCP, lab.UDP} {
				labtest.Delivered(t, s.Far.Send(guest, s.Few(protocol, ipv6)))
				if protocol != lab.UDP {
					labtest.Tagged(t, s.Sent(guest), small)
				}
			}
		}
	}
}

func TestBulkIsLargeAfterOneBurst(t *testing.T) {
	s := scene.New(t)
	for _, ipv6 := range []bool{false, true} {
		for _, protocol := range []lab.Protocol{lab.UDP, lab.TCP} {
			for _, known := range []bool{true, false} {
				guest := s.Bridge.AddGuest(fmt.Sprintf("%s%t%t", protocol, ipv6, known))
				s.AwaitGuest(guest.Port)
				most := 2.5
				if known {
					s.Introduce(guest, s.Far, ipv6)
					most = 1.5
				}
				traffic := s.Bulk(protocol, 400)
				traffic.IPv6, traffic.DSCP, traffic.ECN = ipv6, small, 1
				labtest.Delivered(t, guest.Send(s.Far, traffic))
				packets := s.Sent(guest)
				leak := s.AssertBulk(packets, most)
				t.Logf("%s, IPv6 %t, pair known %t: %.2f bursts", protocol, ipv6, known, leak)
				// One offload packet can be too long for what is left in the bucket.
				if leak < 0.8 && (!s.Offloads() || protocol == lab.UDP) {
					t.Errorf("%s was large after only %.2f bursts", protocol, leak)
				}
				if lost := packets.Where(func(p lab.Packet) bool { return p.Protocol == lab.UDP && p.ECN != 1 }); len(lost) > 0 {
					t.Errorf("the guest's ECN bits were changed: %s", lost[0])
				}
			}
		}
	}
}

func TestBulkLeavesOtherPairsSmall(t *testing.T) {
	s := scene.New(t)
	elsewhere := netip.MustParseAddr("203.0.113.7")
	s.Far.Claim(netip.PrefixFrom(elsewhere, 32))
	s.Introduce(s.VM1, s.Far, false)
	bulk := s.VM1.Stream(s.Far, s.Bulk(lab.TCP, 0))
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	s.Wire.Take()

	traffic := s.Few(lab.UDP, false)
	labtest.Delivered(t, s.VM2.Send(s.Far, traffic))
	traffic.Address = elsewhere
	labtest.Delivered(t, s.VM1.Send(s.Far, traffic))
	labtest.Delivered(t, bulk.Stop())

	packets := s.Wire.Take()
	labtest.Tagged(t, packets.From(s.VM2), small)
	labtest.Tagged(t, packets.Where(func(p lab.Packet) bool { return p.Destination == elsewhere }), small)
	s.AssertBulk(packets.From(s.VM1).To(s.Far), 1.5)
}

// The connection that carried the bulk stays open and in use, and must be freed with its pair.
func TestBulkPairIsSmallAgainOnceQuiet(t *testing.T) {
	s := scene.New(t)
	s.Introduce(s.VM1, s.Far, false)
	conn := s.VM1.Connect(s.Far)
	for range 2 {
		conn.Send(20 * burst)
		quietSince := time.Now()
		s.AssertBulk(s.Sent(s.VM1), 1.5)
		s.Eventually("the connection is small again", func() error {
			conn.Send(100)
			if packets := s.Sent(s.VM1); len(packets.Tagged(small)) == 0 {
				return fmt.Errorf("still %v", packets)
			}
			return nil
		})
		t.Logf("small again %v after the bulk", time.Since(quietSince).Round(time.Millisecond))
		s.Settle()
		s.Wire.Take()
		conn.Send(1000)
		labtest.Tagged(t, s.Sent(s.VM1), small)
	}
}

func TestIdlePairIsRemoved(t *testing.T) {
	s := scene.New(t)
	s.Patch(map[string]any{"idle_ms": 2000})
	traffic := s.VM1.Stream(s.Far, s.Quiet())
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Small)
	labtest.Delivered(t, traffic.Stop())
	s.Eventually("the pair is gone", func() error { return scene.Lacks(fmt.Sprint(s.Pairs()), s.Far.IPv4.String()) })
	s.AssertTagging(s.VM1)
}
