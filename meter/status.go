package meter

import (
	"cmp"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

// GuestStatus describes a guest.
type GuestStatus struct {
	Pairs, LargePairs int
	// Full is set while further destinations share one bucket.
	Full bool
	// UnparsedPackets were neither ARP nor IP that the switch can tag.
	UnparsedPackets uint64
	// Packets is all that it has sent, and Untracked what of that got no verdict, by Cause.
	Packets   uint64
	Untracked [CauseUntrackable + 1]uint64
}

// Guests describes the guests, by number.
func (b *Bridge) Guests() map[int]GuestStatus {
	guests := make(map[int]GuestStatus, len(b.guests))
	for number, g := range b.guests {
		status := GuestStatus{Pairs: g.pairs, Full: g.full, Packets: g.sent.total, UnparsedPackets: g.unjudged[causeUnparsed].total}
		for cause := range status.Untracked {
			status.Untracked[cause] = g.unjudged[cause].total
		}
		if g.Limits.Pin == policy.Large {
			status.LargePairs = g.pairs
		}
		guests[number] = status
	}
	for _, p := range b.watched {
		if status := guests[p.source.Number]; p.large && p.source.Limits.Pin == "" {
			status.LargePairs++
			guests[p.source.Number] = status
		}
	}
	return guests
}

// PairStatus describes a pair.
type PairStatus struct {
	// Source is the guest's number.
	Source      int
	Destination Destination
	Class       policy.Class
	Cookie      uint64
	// Meter is as of the last Sample or Recheck. Its ID is always set.
	Meter ofctl.MeterStats
}

// Sample takes in meter counters for Pairs to show. It changes no pair's class.
func (b *Bridge) Sample(samples []ofctl.MeterStats) {
	for _, sample := range samples {
		if p := b.pairOf(sample.ID); p != nil {
			p.sample = sample
		}
	}
}

// Pairs describes the pairs, in no order.
func (b *Bridge) Pairs() []PairStatus {
	pairs := make([]PairStatus, 0, len(b.pairs))
	for _, p := range b.pairs {
		p.sample.ID = b.meterID(p.slot)
		pairs = append(pairs, PairStatus{
			Source: p.source.Number, Destination: p.destination, Class: cmp.Or(p.settled(), policy.Small),
			Cookie: b.cookie(p.slot), Meter: p.sample,
		})
	}
	return pairs
}
