// Package traffic sends tenants' traffic between a lab's endpoints, and counts what
// arrives: paced streams of UDP, TCP or pings, lasting connections, and raw frames.
package traffic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

// An Endpoint is a machine that sends and receives: a guest, or the far end of an uplink.
type Endpoint interface {
	fmt.Stringer
	capture.Addressed
	Do(func() error) error
	Sysctl(name, value string)
	Listen(network, address string) net.Listener
	ListenPacket(network, address string) net.PacketConn
	DialWith(ctx context.Context, dialer net.Dialer, network, address string) (net.Conn, error)
}

// Traffic describes a series of messages from one endpoint to another. The zero
// value is a 100-byte UDP datagram over IPv4 every millisecond, until stopped.
type Traffic struct {
	Protocol capture.Protocol
	IPv6     bool
	// Address replaces the receiver's own address with one that it has claimed.
	Address netip.Addr
	// Size is each message's payload, at least 8 bytes. Past the MTU, a datagram
	// or a ping goes in fragments.
	Size int
	// Count and Duration each end the traffic.
	Count    int
	Duration time.Duration
	// Interval or Mbps (of payload) sets the pace.
	Interval time.Duration
	Mbps     float64
	// Window, unless zero, holds the sender back while that many messages are under
	// way, so that a switch that is short of CPU loses none at its input.
	Window int
	// DSCP and ECN are the sender's own marks. TCP chooses its ECN bits itself.
	DSCP, ECN uint8
	// Port and SourcePort are free ones unless given.
	Port, SourcePort uint16
	// Linger is how long to wait for a missing message after the last one that
	// came. The default suits traffic that should all arrive.
	Linger time.Duration
}

// Bulk is traffic in full-sized packets at a given rate, until stopped or for a duration.
func Bulk(protocol capture.Protocol, mbps float64, duration time.Duration) Traffic {
	return Traffic{Protocol: protocol, Size: 1400, Mbps: mbps, Duration: duration}
}

func (t Traffic) withDefaults(to Endpoint) Traffic {
	t.Protocol = cmp.Or(t.Protocol, capture.UDP)
	t.Size = max(cmp.Or(t.Size, 100), sequenceSize)
	t.Linger = cmp.Or(t.Linger, 10*time.Second)
	if t.Mbps > 0 {
		t.Interval = time.Duration(float64(t.Size) * 8 / t.Mbps * float64(time.Microsecond))
	}
	t.Interval = cmp.Or(t.Interval, time.Millisecond)
	ipv4, ipv6 := to.Addresses()
	if t.IPv6 {
		t.Address = cmp.Or(t.Address, ipv6)
	}
	t.Address = cmp.Or(t.Address, ipv4)
	return t
}

// A Delivery counts messages: datagrams, TCP writes, or pings that were answered.
type Delivery struct {
	Sent, Received        int
	Duplicates, Reordered int
	// Elapsed runs from the start to the last arrival.
	Elapsed time.Duration
}

// Lost is the number of messages that never arrived.
func (d Delivery) Lost() int { return d.Sent - d.Received }

// A Stream is traffic under way.
type Stream struct {
	scenario *scenario.Scenario
	traffic  Traffic
	channel  channel
	start    time.Time
	stop     context.CancelFunc
	sent     chan struct{}
	err      error

	mu       sync.Mutex
	delivery Delivery
	seen     map[uint64]bool
	highest  uint64
}

// Start starts traffic in the background.
func Start(owner *scenario.Scenario, from, to Endpoint, traffic Traffic) *Stream {
	s := &Stream{scenario: owner, traffic: traffic.withDefaults(to), sent: make(chan struct{}), seen: map[uint64]bool{}}
	var err error
	s.channel, err = openChannel(owner.Context(), from, to, s.traffic)
	owner.Checkf(err, "%s from %s to %s", s.traffic.Protocol, from, s.traffic.Address)
	ctx, stop := context.WithCancel(owner.Context())
	s.start, s.stop = time.Now(), stop
	var running sync.WaitGroup
	running.Go(s.receive)
	running.Go(func() {
		defer close(s.sent)
		if err := s.send(ctx); err != nil {
			s.err = fmt.Errorf("%s from %s to %s: %w", s.traffic.Protocol, from, s.traffic.Address, err)
		}
	})
	owner.Defer(func() {
		s.channel.close()
		running.Wait()
	})
	return s
}

// maxCatchUp bounds the burst with which a sender makes up for being held up.
// A longer one would overflow a socket buffer, or a bucket, that the pace respects.
const maxCatchUp = 3 * time.Millisecond

func (s *Stream) send(ctx context.Context) error {
	t, due := s.traffic, s.start
	for sequence := 0; t.Count == 0 || sequence < t.Count; sequence++ {
		if scenario.Sleep(ctx, time.Until(due)) != nil || t.Duration > 0 && time.Since(s.start) >= t.Duration {
			break
		}
		if !s.awaitWindow(ctx) {
			break
		}
		if err := s.channel.send(uint64(sequence)); err != nil {
			return err
		}
		s.mu.Lock()
		s.delivery.Sent++
		s.mu.Unlock()
		if earliest := time.Now().Add(-maxCatchUp); due.Before(earliest) {
			due = earliest
		}
		due = due.Add(t.Interval)
	}
	return nil
}

// awaitWindow gives up once the window has stayed full for Linger.
func (s *Stream) awaitWindow(ctx context.Context) bool {
	for start := time.Now(); s.traffic.Window > 0 && s.SoFar().Lost() >= s.traffic.Window; {
		if scenario.Sleep(ctx, 200*time.Microsecond) != nil || time.Since(start) > s.traffic.Linger {
			return false
		}
	}
	return true
}

func (s *Stream) receive() {
	for {
		sequence, err := s.channel.receive()
		if err != nil {
			return
		}
		s.mu.Lock()
		if s.seen[sequence] {
			s.delivery.Duplicates++
		} else {
			s.seen[sequence] = true
			s.delivery.Received++
			s.delivery.Elapsed = time.Since(s.start)
			if sequence < s.highest {
				s.delivery.Reordered++
			}
			s.highest = max(s.highest, sequence)
		}
		s.mu.Unlock()
	}
}

// SoFar returns the counts at this moment.
func (s *Stream) SoFar() Delivery {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.delivery
}

// Stop ends the traffic, and returns what arrived.
func (s *Stream) Stop() Delivery {
	s.stop()
	return s.finish()
}

// Wait lets the traffic reach its Count or Duration, and returns what arrived.
func (s *Stream) Wait() Delivery {
	if s.traffic.Count == 0 && s.traffic.Duration == 0 {
		s.scenario.Check(errors.New("traffic with neither a Count nor a Duration never ends; use Stream and Stop"))
	}
	return s.finish()
}

func (s *Stream) finish() Delivery {
	defer s.stop()
	defer s.channel.close()
	select {
	case <-s.sent:
		s.scenario.Check(s.err)
	case <-s.scenario.Context().Done():
		s.scenario.Check(s.scenario.Context().Err())
	}
	last, progressed := s.SoFar(), time.Now()
	for last.Lost() > 0 && time.Since(progressed) < s.traffic.Linger {
		s.scenario.Sleep(time.Millisecond)
		if now := s.SoFar(); now.Received > last.Received {
			last, progressed = now, time.Now()
		}
	}
	return last
}
