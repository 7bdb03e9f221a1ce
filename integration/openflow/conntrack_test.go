//go:build integration

package openflow

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestLastingConnectionStaysSmallWithinTheRate(t *testing.T) {
	s := scene.New(t)
	s.Patch(map[string]any{"rate_bps": policy.Gbit, "burst_bytes": 10 * policy.MB})
	s.Introduce(s.VM1, s.Far, false)
	// A connection that two processors carry at the same instant is among the stated limits.
	s.VM1.NIC.Peer.KeepOrder()
	out, in := s.VM1.Connect(s.Far), s.Far.Connect(s.VM1)
	for round := range 2 {
		out.Send(500_000)
		in.Send(500_000)
		labtest.Tagged(t, s.Sent(s.VM1), small)
		if round == 0 {
			s.Eventually("our conntrack entries have expired", func() error {
				return scene.Lacks(s.Host.Appctl("dpctl/dump-conntrack"), "tcp,")
			})
		}
	}
}

func TestFullZoneCostsNoPacketAndNoNeighbour(t *testing.T) {
	const limit = 20
	s := scene.New(t)
	// This is the copy that would have created an entry.
	s.Expect("execute ct(commit")
	s.Patch(map[string]any{"rate_bps": policy.Gbit, "burst_bytes": 10 * policy.MB})
	s.Introduce(s.VM1, s.Far, false)
	// What the controller or smallfirst-host does, but with less room.
	s.Host.Vsctl("set", "open_vswitch", ".", "external_ids:smallfirst-zone-limits=false")
	zone := zoneOfVM1(s)
	s.Eventually("the zones can be limited by hand", func() error {
		_, err := s.Host.Output("ovs-appctl", "dpctl/ct-set-limits", fmt.Sprintf("zone=%d,limit=%d", zone, limit), fmt.Sprintf("zone=%d,limit=%d", zone+1, limit))
		return err
	})
	s.BesideNeighbour(func() {
		packets := s.Blast(s.VM1, 10*s.Rate, 600, func(i int) []byte {
			if i%2 == 0 {
				return s.Packet(s.VM1).UDP(2000+i, 7, 100)
			}
			return s.Packet(s.VM1).TCP(layers.TCP{SrcPort: layers.TCPPort(2000 + i), DstPort: 80, SYN: true}, 0)
		})
		if len(packets.Tagged(large)) == 0 {
			t.Error("the zones were never full")
		}
		for range 2 * limit {
			labtest.Delivered(t, s.Far.Send(s.VM1, lab.Traffic{Protocol: lab.Ping, Count: 1}))
		}
	})
	s.Eventually("the entries are short-lived", func() error {
		return scene.Lacks(s.Host.Appctl("dpctl/dump-conntrack"), scene.Nowhere.String())
	})
}

// Without a zone limit, as before release 3.3 with no helper, a meter bounds new entries.
func TestNewConnectionsAreRationed(t *testing.T) {
	const perSecond, atOnce = 64, 32
	s := scene.New(t, "--zone-limit", strconv.Itoa(4*perSecond))
	s.Patch(map[string]any{"rate_bps": policy.Gbit, "burst_bytes": 10 * policy.MB})
	s.BesideNeighbour(func() {
		packets := s.Blast(s.VM1, s.Rate, 600, func(i int) []byte { return s.Packet(s.VM1).UDP(2000+i, 7, 10) })
		if got, most := len(packets.Tagged(small)), 2*atOnce+perSecond*packets.Span().Seconds(); float64(got) > most || got == 0 {
			t.Errorf("%d new connections got an entry; want at most %.0f", got, most)
		}
		s.Sleep(time.Second)
		packets = s.Blast(s.VM1, s.Rate, 250, func(i int) []byte {
			f := s.Packet(s.VM1).From(fmt.Sprintf("192.0.2.%d", i))
			return f.Build(f.IP(253), scene.Payload(40))
		})
		if got, most := len(packets.Tagged(small)), 65+2*packets.Span().Seconds(); float64(got) > most || got == 0 {
			t.Errorf("%d long-lived entries were made; want at most %.0f", got, most)
		}
	})
}

func TestSYNFloodAtANeighbourLeavesItSmall(t *testing.T) {
	s := scene.New(t, "--zone-limit", "1024")
	s.Introduce(s.VM1, s.Far, false)
	victim := s.VM2.Capture()
	s.BesideNeighbour(func() {
		for sent := 0; sent < 2000; {
			for range 20 {
				f := s.Packet(s.VM1).To(scene.Nowhere.String(), s.VM2.MAC.String())
				s.VM1.NIC.SendFrames(f.TCP(layers.TCP{SrcPort: layers.TCPPort(2000 + sent), DstPort: 80, SYN: true}, 0))
				sent++
			}
			s.Eventually("the SYNs arrive", func() error { return scene.Count(victim.Packets().Where(scene.IsForged), sent) })
		}
	})
}
