//go:build integration

package wire

import (
	"errors"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestCongestedUplinkServesSmallFirst(t *testing.T) {
	s := scene.Cabled(t)
	s.Engine.StateLinkRate(s.Bridge.Uplinks[0], 2*s.Rate)
	s.Enrol()
	s.Classes("eth0")
	if s.Datapath == lab.Userspace {
		s.Check(s.Host.Do(func() error { return txqueue.InstallFilter("eth0", small) }))
	}
	s.Introduce(s.VM1, s.Far, false)
	s.Introduce(s.VM2, s.Far, false)
	firstBefore, secondBefore := s.Classes("eth0")
	s.Wire.Take()

	flood := s.Bulk(lab.UDP, 0)
	flood.Linger = 3 * time.Second
	bulk := s.VM1.Stream(s.Far, flood)
	s.Eventually("bulk is waiting in the uplink", func() error {
		if _, second := s.Classes("eth0"); second.Waiting == 0 {
			return errors.New("the second class is empty")
		}
		return nil
	})
	traffic := s.Quiet()
	traffic.Count = 100
	labtest.Delivered(t, s.VM2.Send(s.Far, traffic))
	if d, dropped := bulk.Stop(), s.QueueDrops("eth0"); d.Duplicates != 0 || d.Lost() != dropped {
		t.Errorf("of %d bulk packets %d arrived, with %d duplicates; the uplink's queue dropped %d", d.Sent, d.Received, d.Duplicates, dropped)
	}

	packets := s.Wire.Take()
	first, second := s.Classes("eth0")
	labtest.Tagged(t, packets.From(s.VM2), small)
	if got, want := first.Sent-firstBefore.Sent, len(packets.Tagged(small)); got != want {
		t.Errorf("the first class counted %d packets, and %d were small", got, want)
	}
	if got, want := second.Sent-secondBefore.Sent, len(packets.From(s.VM1).Tagged(large)); got < want || want == 0 {
		t.Errorf("the second class counted %d packets, and %d were large", got, want)
	}
}
