package meter

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

// Destination is the far end of a pair.
type Destination struct {
	// VM is empty if the inventory does not know the address.
	VM string
	// Addresses share the pair's bucket.
	Addresses []netip.Addr
}

type pair struct {
	slot        slot
	source      *guest
	destination Destination
	pairState
}

func (p *pair) stamp() uint32 { return stamp(p.slot, p.epoch) }

// settled is the class of all the pair's packets, or empty if each gets a verdict.
func (p *pair) settled() policy.Class {
	if p.large {
		return cmp.Or(p.source.Limits.Pin, policy.Large)
	}
	return p.source.Limits.Pin
}

// pairState is where a pair stands between small and large.
type pairState struct {
	large bool
	epoch uint16
	// reported is set once a connection may be stuck in this epoch, and unconfirmed
	// until the meter has been read for it.
	reported, unconfirmed bool
	// due is when to read the meter next. It is zero for a pair at rest, which is
	// why control traffic follows the number of large pairs.
	due    time.Time
	sample ofctl.MeterStats
	// drops is the meter's count at the last re-check.
	drops uint64
}

// onBucketEmpty is for a packet that read the stamp of an empty bucket. The meter is asked at
// once: the stamp may have been that of another packet's probe, on another processor.
func (l pairState) onBucketEmpty(now time.Time) pairState {
	if !l.large && !l.reported {
		l.reported, l.unconfirmed, l.due = true, true, now
	}
	return l
}

// onNoVerdict is for a packet that got no verdict, and may be one of many.
func (l pairState) onNoVerdict(now time.Time, interval time.Duration) pairState {
	if l.due.IsZero() {
		l.due = now.Add(interval)
	}
	return l
}

// recheck keeps a pair large while its meter drops. After one interval in which it
// has not, the next epoch frees all of the pair's connections at once.
func (l pairState) recheck(now time.Time, sample ofctl.MeterStats, interval time.Duration) pairState {
	dropped := sample.DroppedPackets > l.drops
	if l.unconfirmed {
		// These drops are left to count in the interval that starts with them.
		l.unconfirmed, l.large, l.due = false, dropped, now.Add(interval)
		return l
	}
	l.sample, l.drops, l.due = sample, sample.DroppedPackets, time.Time{}
	switch {
	case dropped:
		l.large, l.due = true, now.Add(interval)
	case l.large || l.reported:
		l.large, l.reported, l.epoch = false, false, (l.epoch+1)&epochMask
	}
	return l
}

// setState also keeps the flows and the list of watched pairs in step.
func (b *Bridge) setState(p *pair, next pairState) {
	if next.large != p.large || next.epoch != p.epoch {
		b.staleFlows.add(p.slot)
	}
	if p.pairState = next; next.due.IsZero() {
		delete(b.watched, p.slot)
	} else {
		b.watched[p.slot] = p
	}
}

// NextRecheck is when Due will next name a meter. It is zero if no pair is watched.
func (b *Bridge) NextRecheck() (next time.Time) {
	for _, p := range b.watched {
		if next.IsZero() || p.due.Before(next) {
			next = p.due
		}
	}
	return next
}

// Due lists the meters to read for Recheck. Those nearly due come along, so that a
// bridge's large pairs fall into step and share round trips and flow changes.
func (b *Bridge) Due(now time.Time) (meters []uint32) {
	for _, p := range b.watched {
		if p.due.Sub(now) <= p.source.Limits.Recheck/4 {
			meters = append(meters, b.meterID(p.slot))
		}
	}
	return meters
}

// Recheck judges the pairs that Due named by what was read from their meters.
func (b *Bridge) Recheck(now time.Time, due []uint32, samples []ofctl.MeterStats) {
	byMeter := make(map[uint32]ofctl.MeterStats, len(samples))
	for _, sample := range samples {
		byMeter[sample.ID] = sample
	}
	for _, id := range due {
		p := b.pairOf(id)
		if p == nil {
			continue
		}
		if sample, read := byMeter[id]; read {
			b.setState(p, p.recheck(now, sample, p.source.Limits.Recheck))
		} else {
			// Someone has deleted the meter. The pair stays as it is until that is mended.
			p.due = now.Add(p.source.Limits.Recheck)
		}
	}
}

func (b *Bridge) pairOf(meterID uint32) *pair {
	s, _ := b.slotOf(meterID)
	return b.pairs[s]
}
