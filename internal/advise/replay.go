package advise

import (
	"fmt"
	"math/bits"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/policy"
)

const (
	maxActivePairs = 1_000_000
	// largestJumboFrame is the size past which a frame must be an offload packet.
	largestJumboFrame = 9216
	// capturePointTimeout is the silence after which a pair may be followed on another interface.
	capturePointTimeout = time.Second
)

// A capturePoint is where a packet was seen. A capture on several interfaces shows one packet at several.
type capturePoint struct {
	file  *file
	iface int
	place uint64
}

type pair struct {
	source  *source
	seenAt  capturePoint
	last    time.Duration
	buckets []bucket
	open    []message
}

// A source holds the ceiling over all of one sender's pairs, at each setting.
type source struct {
	last  time.Duration
	spent []float64
}

type replay struct {
	classifier
	messageCounter
	settings []Setting
	options  Options
	idle     time.Duration

	pairs   map[pairKey]*pair
	sources map[sender]*source
	// forgotten are the pairs that have been idle, and are kept only to be counted.
	forgotten map[pairKey]struct{}
	sweepAt   int

	start, now                             time.Duration
	frames, packets, bytes, twice, offload uint64
	skipped                                [outcomes]uint64
	unknownLink                            layers.LinkType
	largeBytes                             [maxSettings]uint64
}

func newReplay(settings []Setting, options Options) *replay {
	return &replay{
		classifier:     newClassifier(settings, options.Recheck),
		messageCounter: messageCounter{shortLimit: int64(options.Short), gap: options.Gap},
		settings:       settings,
		options:        options,
		idle:           policy.Default().Idle.Duration(),
		pairs:          map[pairKey]*pair{},
		sources:        map[sender]*source{},
		forgotten:      map[pairKey]struct{}{},
	}
}

func (r *replay) take(f *frame) error {
	if r.frames++; r.frames == 1 {
		r.start = f.time
	}
	// Packets from different CPUs are often a little out of order.
	r.now = max(r.now, f.time-r.start)

	var pkt packet
	if result := pkt.decode(f); result != decoded {
		if r.skipped[result]++; result == unknownLink {
			r.unknownLink = f.link
		}
		return nil
	}
	seenAt := capturePoint{f.file, f.iface, pkt.place}
	p := r.pairs[pkt.pair]
	switch {
	case p == nil:
		if p = r.admit(pkt.pair); p == nil {
			return fmt.Errorf("more than %d pairs are active at once; the result covers the first %d packets", maxActivePairs, r.packets)
		}
	case p.seenAt != seenAt && r.now-p.last < capturePointTimeout && !f.file.continues(p.seenAt.file):
		r.twice++
		return nil
	case r.now-p.last > r.idle:
		clear(p.buckets)
	}
	p.seenAt = seenAt
	r.packets++

	headers := pkt.size - pkt.payload
	if most := ethernetHeader + r.options.MTU - headers; r.options.MTU != 0 && pkt.protocol == protocolTCP && !pkt.fragment && most >= r.options.MTU/2 {
		for rest := pkt.payload; ; rest -= most {
			pkt.payload = min(rest, most)
			if pkt.size = headers + pkt.payload; rest <= most {
				break
			}
			r.send(p, &pkt)
		}
	} else if pkt.size > largestJumboFrame {
		r.offload++
	}
	r.send(p, &pkt)
	return nil
}

func (r *replay) send(p *pair, pkt *packet) {
	large := r.classify(p, r.now, pkt.size, pkt.fragment)
	r.bytes += uint64(pkt.size)
	for rest := uint64(large); rest != 0; rest &= rest - 1 {
		r.largeBytes[bits.TrailingZeros64(rest)] += uint64(pkt.size)
	}
	if pkt.payload > 0 {
		p.open = r.add(p.open, pkt, r.now, large)
	}
}

// admit returns a new pair, or nil if there are too many.
func (r *replay) admit(key pairKey) *pair {
	// Sweeping only when the table has grown by half keeps the work in step with the input.
	if len(r.pairs) >= r.sweepAt {
		r.sweep(r.now - r.idle)
		if len(r.pairs) >= maxActivePairs {
			return nil
		}
		r.sweepAt = len(r.pairs)*3/2 + 1024
	}
	s := r.sources[key.sender]
	if s == nil {
		s = &source{spent: make([]float64, len(r.settings))}
		r.sources[key.sender] = s
	}
	p := &pair{source: s, buckets: make([]bucket, len(r.settings))}
	r.pairs[key] = p
	delete(r.forgotten, key)
	return p
}

// sweep forgets the pairs that have been silent since before a time, as the controller would.
func (r *replay) sweep(before time.Duration) {
	for key, p := range r.pairs {
		if p.last < before {
			r.endMessages(p)
			delete(r.pairs, key)
			r.forgotten[key] = struct{}{}
		}
	}
	for key, s := range r.sources {
		if s.last < before {
			delete(r.sources, key)
		}
	}
}

func (r *replay) endMessages(p *pair) {
	for i := range p.open {
		r.end(&p.open[i])
	}
}
