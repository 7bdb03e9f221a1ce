package advise

import (
	"math/bits"
	"time"
)

// maxOpenMessages bounds a pair's memory, however many connections it has.
const maxOpenMessages = 64

// A message is the payload that one connection sends in one go. It ends at a pause or, in TCP, when
// the other side has answered, which the acknowledgement number shows.
type message struct {
	ports, ack uint32
	protocol   uint8
	payload    int64
	last       time.Duration
	large      verdicts
}

// A messageCounter counts messages as they end.
type messageCounter struct {
	shortLimit int64
	gap        time.Duration

	messages, short uint64
	// spoiled counts, for each setting, the short messages that had a large packet.
	spoiled [maxSettings]uint64
}

// add puts a packet into one of a pair's open messages, and returns those that are open now.
func (t *messageCounter) add(open []message, p *packet, now time.Duration, large verdicts) []message {
	var m, oldest *message
	for i := range open {
		if open[i].ports == p.ports && open[i].protocol == p.protocol {
			m = &open[i]
			break
		}
		if oldest == nil || open[i].last < oldest.last {
			oldest = &open[i]
		}
	}
	fresh := message{ports: p.ports, ack: p.ack, protocol: p.protocol}
	switch {
	case m != nil && m.ack == p.ack && now-m.last <= t.gap:
	case m == nil && (oldest == nil || now-oldest.last <= t.gap && len(open) < maxOpenMessages):
		open = append(open, fresh)
		m = &open[len(open)-1]
	default:
		if m == nil {
			m = oldest
		}
		t.end(m)
		*m = fresh
	}
	m.payload, m.last, m.large = m.payload+int64(p.payload), now, m.large|large
	return open
}

func (t *messageCounter) end(m *message) {
	if t.messages++; m.payload > t.shortLimit {
		return
	}
	t.short++
	for large := uint64(m.large); large != 0; large &= large - 1 {
		t.spoiled[bits.TrailingZeros64(large)]++
	}
}
