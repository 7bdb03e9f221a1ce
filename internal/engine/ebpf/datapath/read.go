package datapath

import (
	"fmt"
	"net/netip"
	"slices"
)

// Pair is a guest's traffic to one destination. Bytes are counted as on the wire.
type Pair struct {
	// Address is one of the destination's, if it has a group.
	Address        netip.Addr
	Large          bool
	Packets, Bytes uint64
	// OverPackets and OverBytes found the pair's bucket empty.
	OverPackets, OverBytes uint64
}

// Counters are a port's totals, which last as long as its buckets.
type Counters struct {
	SmallPackets, SmallBytes, LargePackets, LargeBytes uint64
	// Unparsed frames may hide an IP packet, and keep the guest's own DSCP.
	Unparsed uint64
	// Overflowed packets found no room for their pair, and went on the guest's shared bucket.
	Overflowed uint64
}

// Counters reads the port's totals.
func (p *Port) Counters() (Counters, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s, err := p.state()
	return Counters{s.Small.Packets, s.Small.Bytes, s.Large.Packets, s.Large.Bytes, s.Unparsed, s.Overflowed}, err
}

// Pairs lists the live pairs by address, and lets the port's next new one signal NewPairs.
func (p *Port) Pairs() ([]Pair, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state, err := p.present()
	if err != nil {
		return nil, err
	}
	if next := p.settings; state.Announced == next.Listings {
		next.Listings++
		if err := p.write(next); err != nil {
			return nil, err
		}
	}
	slots, overruns := make([]bpfPair, p.maps.tableSize()), make([]bpfTraffic, p.maps.tableSize())
	if err := p.maps[bpfMapPairs].Lookup(onlyKey, slots); err != nil {
		return nil, fmt.Errorf("reading pairs: %w", err)
	}
	if err := p.maps[bpfMapOverruns].Lookup(onlyKey, overruns); err != nil {
		return nil, fmt.Errorf("reading pairs: %w", err)
	}

	var pairs []Pair
	for i, slot := range slots {
		large := slot.Bucket.LargeUntil > state.Now
		inDebt := slot.Bucket.EmptyAt+p.settings.Burst > state.Earned.Bytes
		recent := slot.Seen+p.settings.Idle > state.Now
		if live := large || inDebt || recent; !live || slot.InUse == 0 || slot.Sent.Packets == 0 {
			continue
		}
		if pin := p.settings.Pin; pin != bpfPinPIN_NONE {
			large = pin == bpfPinPIN_LARGE
		}
		pairs = append(pairs, Pair{slot.Address.addr(), large, slot.Sent.Packets, slot.Sent.Bytes, overruns[i].Packets, overruns[i].Bytes})
	}
	slices.SortFunc(pairs, func(a, b Pair) int { return a.Address.Compare(b.Address) })
	// The table is read without its lock, so a pair that moves meanwhile can show twice.
	return slices.CompactFunc(pairs, func(a, b Pair) bool { return a.Address == b.Address }), nil
}

// state is as of the last frame.
func (p *Port) state() (state bpfState, err error) {
	if p.program == nil {
		return state, errReleased
	}
	if err := p.maps[bpfMapState].Lookup(onlyKey, &state); err != nil {
		return state, fmt.Errorf("reading the port's state: %w", err)
	}
	return state, nil
}

func (p *Port) present() (bpfState, error) {
	if p.program == nil {
		return bpfState{}, errReleased
	}
	if err := p.tick(); err != nil {
		return bpfState{}, err
	}
	return p.state()
}
