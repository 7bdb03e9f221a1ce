package scene

import (
	"fmt"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/policy"
)

// Introduce makes a pair known, and leaves it small with a full bucket and the wire clear.
func (s *Scene) Introduce(from *lab.Guest, to *lab.Endpoint, ipv6 bool) api.Pair {
	labtest.Delivered(s.T, from.Send(to, lab.Traffic{Count: 3, IPv6: ipv6}))
	address := to.IPv4
	if ipv6 {
		address = to.IPv6
	}
	pair := s.AwaitPair(from, address, policy.Small)
	s.Settle()
	s.Sleep(s.Refill())
	s.Wire.Take()
	return pair
}

// Refill is how long an empty bucket takes to fill.
func (s *Scene) Refill() time.Duration { return 8 * Burst * time.Second / time.Duration(s.Rate) }

// Quiet is well within the rate, until stopped.
func (s *Scene) Quiet() lab.Traffic {
	return lab.Traffic{Interval: s.Refill() / 8, Window: 16}
}

// Few is ten messages, well within the rate.
func (s *Scene) Few(protocol lab.Protocol, ipv6 bool) lab.Traffic {
	traffic := s.Quiet()
	traffic.Protocol, traffic.IPv6, traffic.Count = protocol, ipv6, 10
	return traffic
}

// Bulk is five times the rate. With count 0 it runs until stopped.
func (s *Scene) Bulk(protocol lab.Protocol, count int) lab.Traffic {
	return lab.Traffic{Protocol: protocol, Size: 1400, Mbps: 5 * float64(s.Rate) / 1e6, Count: count, Window: 24}
}

// Sent returns what has crossed the wire from a guest since the last call.
func (s *Scene) Sent(from lab.Addressed) lab.Packets { return s.Wire.Take().From(from) }

// Blast sends frames at up to a rate, and returns them as they arrived at the far end.
// It lets each handful arrive before the next, so any loss is the pipeline's.
func (s *Scene) Blast(from *lab.Guest, rate policy.Rate, frames int, frame func(i int) []byte) (arrived lab.Packets) {
	const handful = 10
	wire := s.Far.Capture()
	defer wire.Close()
	if _, onPort := s.Engine.(*EBPF); onPort && s.Kernel() {
		// Open vSwitch comes after this engine, and under emulation holds a cache miss for long enough to
		// bunch what was metered apart. So the frames bear the times at which they entered the host.
		port := from.NIC.Peer.Capture()
		defer port.Close()
		defer func() {
			for i, entered := range port.Take().Where(IsForged) {
				if i < len(arrived) {
					arrived[i].Time = entered.Time
				}
			}
		}()
	}
	for sent := 0; sent < frames; {
		var batch [][]byte
		bytes := 0
		for ; len(batch) < handful && sent < frames; sent++ {
			batch = append(batch, frame(sent))
			bytes += len(batch[len(batch)-1])
		}
		start := time.Now()
		from.NIC.SendFrames(batch...)
		for len(arrived) < sent {
			if time.Since(start) > lab.Patience/4 {
				s.T.Fatalf("only %d of %d frames have arrived", len(arrived), sent)
			}
			s.Sleep(100 * time.Microsecond)
			arrived = append(arrived, wire.Take().Where(IsForged)...)
		}
		s.Sleep(time.Until(start.Add(time.Duration(8*bytes) * time.Second / time.Duration(rate))))
	}
	return arrived
}

// Offload has vm1 send a frame with size bytes of payload, and returns what of it crossed the wire.
func (s *Scene) Offload(frame []byte, size, segment int) (arrived lab.Packets) {
	const vxlanHeaders = 50
	s.VM1.NIC.SendOffload(frame, segment)
	s.Eventually("the whole payload arrives", func() error {
		arrived = append(arrived, s.Wire.Take().Where(IsForged)...)
		tunnelled := arrived.Where(func(p lab.Packet) bool { return p.Outer != nil })
		if got := arrived.Bytes() - len(arrived)*(len(frame)-size) - len(tunnelled)*vxlanHeaders; got != size {
			return fmt.Errorf("%d of %d bytes have", got, size)
		}
		return nil
	})
	return arrived
}
