package scene

import (
	"net/netip"
	"slices"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/policy"
)

// AssertTagging checks both tags on fresh traffic, and that it all arrives.
func (s *Scene) AssertTagging(from *lab.Guest) {
	s.T.Helper()
	s.Introduce(from, s.Far, false)
	traffic := s.Few(lab.UDP, false)
	traffic.DSCP = 10
	labtest.Delivered(s.T, from.Send(s.Far, traffic))
	labtest.Tagged(s.T, s.Sent(from), Small)
	labtest.Delivered(s.T, from.Send(s.Far, s.Bulk(lab.UDP, 200)))
	s.AssertBulk(s.Sent(from), 3)
}

// AssertBulk checks that packets turned large, after at most so many bursts, or the engine's own bound.
func (s *Scene) AssertBulk(packets lab.Packets, bursts float64) (leak float64) {
	s.T.Helper()
	bursts = s.Engine.Leak(bursts)
	leak = Lead(packets.Tagged(Small), s.Rate) / Burst
	if leak > bursts {
		s.T.Errorf("small bytes ran %.2f bursts ahead of the rate; want at most %.1f", leak, bursts)
	}
	if smalls, larges := len(packets.Tagged(Small)), len(packets.Tagged(Large)); larges == 0 || smalls+larges != len(packets) {
		s.T.Errorf("of %d packets, %d are small and %d large", len(packets), smalls, larges)
	}
	return leak
}

// AssertUntouched checks that a guest's own DSCP comes through.
func (s *Scene) AssertUntouched(from *lab.Guest) {
	s.T.Helper()
	s.Wire.Take()
	traffic := s.Few(lab.UDP, false)
	traffic.DSCP = 10
	labtest.Delivered(s.T, from.Send(s.Far, traffic))
	labtest.Tagged(s.T, s.Sent(from), 10)
}

// BesideNeighbour checks that vm2 stays small, loses nothing and gets a new pair while greed lasts.
func (s *Scene) BesideNeighbour(greed func()) {
	s.T.Helper()
	fresh := netip.AddrFrom4([4]byte{198, 51, 100, byte(s.Next("fresh address"))})
	s.Far.Claim(netip.PrefixFrom(fresh, 32))
	s.Introduce(s.VM2, s.Far, false)
	traffic := s.Quiet()
	traffic.Protocol = lab.Ping
	streams := []*lab.Stream{s.VM2.Stream(s.Far, traffic), s.Far.Stream(s.VM2, traffic)}
	greed()
	traffic = s.Few(lab.TCP, false)
	traffic.Address = fresh
	labtest.Delivered(s.T, s.VM2.Send(s.Far, traffic))
	s.AwaitPair(s.VM2, fresh, policy.Small)
	for _, stream := range streams {
		labtest.Delivered(s.T, stream.Stop())
	}
	labtest.Tagged(s.T, s.Sent(s.VM2).Where(func(p lab.Packet) bool { return slices.Equal(p.Raw[6:12], s.VM2.MAC) }), Small)
}

// Lead is the most bytes by which packets ever ran ahead of what a rate earns.
func Lead(packets lab.Packets, rate policy.Rate) (worst float64) {
	level := 0.0
	for i, p := range packets {
		if i > 0 {
			level = max(0, level-p.Time.Sub(packets[i-1].Time).Seconds()*float64(rate)/8)
		}
		level += float64(p.Length)
		worst = max(worst, level)
	}
	return worst
}
