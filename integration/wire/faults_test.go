//go:build integration

package wire

import (
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestTaggingOutlivesTheController(t *testing.T) {
	s := scene.Steady(t)
	quiet := s.VM2.Stream(s.Far, s.Quiet())
	s.Controller.Kill()

	labtest.Delivered(t, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
	labtest.Tagged(t, s.Sent(s.VM1), small)
	for _, ipv6 := range []bool{false, true} {
		bulk := s.Bulk(lab.UDP, 300)
		// Over IPv6 the pair is unknown, and nobody is there to discover it.
		bulk.IPv6 = ipv6
		labtest.Delivered(t, s.VM1.Send(s.Far, bulk))
		s.AssertBulk(s.Sent(s.VM1), 1.5)
	}

	t.Logf("tagging again %v after the controller was ready", s.RestartController().Round(time.Millisecond))
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Small)
	labtest.Delivered(t, quiet.Stop())
	labtest.Tagged(t, s.Sent(s.VM2), small)
}

func TestLargePairRecoversUnderTheNextController(t *testing.T) {
	s := scene.Steady(t)
	bulk := s.VM1.Stream(s.Far, s.Bulk(lab.TCP, 0))
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	s.RestartController()
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	labtest.Delivered(t, bulk.Stop())
	s.AssertBulk(s.Sent(s.VM1), 1.5)
	s.AssertTagging(s.VM1)
}
