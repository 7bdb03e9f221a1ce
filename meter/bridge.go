package meter

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Config is what a bridge should do. Without guests, it should hold nothing of ours.
type Config struct {
	Tagging
	Guests []Guest
	// Resolve finds the VM that a tenant reaches at an address, or gives the zero
	// Destination. It must give the same answer for all of that VM's addresses.
	Resolve func(tenant string, addr netip.Addr) Destination
}

// Bridge is the state of one bridge: its guests, their pairs, and what the switch is
// known to hold. It is not safe for concurrent use.
type Bridge struct {
	pipeline pipeline
	resolve  func(tenant string, addr netip.Addr) Destination
	guests   map[int]*guest
	byPort   map[uint32]*guest
	pairs    map[slot]*pair
	watched  map[slot]*pair
	lastSlot slot
	// meterTableFull is set while the switch has no room for another meter.
	meterTableFull bool
	// borrowed holds meters of ours that flows of others name.
	borrowed map[uint32]bool
	installed
	traffic
}

// NewSplitBridge returns a bridge with no guests, whose meters, and all flows that name
// them, are on a meter bridge. The caller makes that second bridge, in fail_mode=secure,
// and joins the two by the patch port that Tagging.MeterPort names. Meter changes and events
// are then the meter bridge's. The layout must be valid.
func NewSplitBridge(layout Layout) *Bridge {
	b := NewBridge(layout)
	b.pipeline.split = true
	return b
}

// NewBridge returns a bridge with no guests, which holds its own meters. The layout must be
// valid. Prefer NewSplitBridge: ovs-save keeps no meters, so a reload of Open vSwitch
// loses every flow of a bridge on which one flow names a meter.
func NewBridge(layout Layout) *Bridge {
	return &Bridge{
		pipeline: pipeline{Layout: layout},
		guests:   map[int]*guest{}, byPort: map[uint32]*guest{},
		pairs: map[slot]*pair{}, watched: map[slot]*pair{},
		borrowed: map[uint32]bool{}, installed: newInstalled(),
	}
}

func (b *Bridge) meterID(s slot) uint32         { return b.pipeline.meterID(s) }
func (b *Bridge) slotOf(id uint32) (slot, bool) { return b.pipeline.slotOf(id) }

// Configure sets the policy and the ports. A guest whose number, identity or port has
// changed is a new guest, and inherits nothing.
func (b *Bridge) Configure(config Config) {
	retagged := config.Tagging != b.pipeline.Tagging
	b.pipeline.Tagging, b.resolve = config.Tagging, config.Resolve
	wanted := make(map[int]Guest, len(config.Guests))
	for _, g := range config.Guests {
		wanted[g.Number] = g
	}
	for number, g := range b.guests {
		if next := wanted[number]; next.Identity != g.Identity || next.Port != g.Port {
			b.removeGuest(g)
		}
	}
	for number, next := range wanted {
		if g := b.guests[number]; g == nil {
			b.addGuest(next)
		} else if g.Guest != next {
			b.changeGuest(g, next)
		}
	}
	b.regroup()
	if retagged {
		b.invalidate()
	}
}

func (b *Bridge) addGuest(config Guest) {
	g := &guest{Guest: config, byAddress: map[netip.Addr]*pair{}, full: b.meterTableFull}
	b.guests[g.Number], b.byPort[g.Port] = g, g
	b.touch(g.slot(), slotClaim, slotArrivals)
}

func (b *Bridge) removeGuest(g *guest) {
	for _, p := range g.byAddress {
		b.removePair(p)
	}
	delete(b.guests, g.Number)
	delete(b.byPort, g.Port)
	b.touch(g.slot(), slotClaim, slotArrivals)
}

// changeGuest marks no more than it must: a new rate reaches every meter in the
// fleet, and should not cost a look at every flow.
func (b *Bridge) changeGuest(g *guest, next Guest) {
	reflow := next.Limits.Pin != g.Limits.Pin || idleSeconds(next.Limits) != idleSeconds(g.Limits)
	if reflow || next.MAC != g.MAC {
		b.staleFlows.add(g.slot(), slotArrivals)
	}
	g.Guest = next
	b.staleMeters.add(g.slot())
	for _, p := range g.byAddress {
		if b.staleMeters.add(p.slot); reflow {
			b.staleFlows.add(p.slot)
		}
	}
}

// regroup follows the inventory. Where two pairs now lead to one VM, one of them goes.
func (b *Bridge) regroup() {
	var moved []*pair
	for _, p := range b.pairs {
		next := b.destination(p.source, p.destination.Addresses[0])
		if p.destination.VM = next.VM; !slices.Equal(next.Addresses, p.destination.Addresses) {
			moved = append(moved, p)
		}
	}
	slices.SortFunc(moved, func(x, y *pair) int { return cmp.Compare(x.slot, y.slot) })
	for _, p := range moved {
		b.removePair(p)
	}
	for _, p := range moved {
		p.destination = b.destination(p.source, p.destination.Addresses[0])
		b.addPair(p)
	}
}

func (b *Bridge) destination(g *guest, addr netip.Addr) Destination {
	if b.resolve != nil {
		if d := b.resolve(g.Tenant, addr); slices.Contains(d.Addresses, addr) {
			return d
		}
	}
	return Destination{Addresses: []netip.Addr{addr}}
}

func (b *Bridge) addPair(p *pair) {
	g := p.source
	taken := func(addr netip.Addr) bool { return g.byAddress[addr] != nil }
	if g.pairs >= b.pipeline.MaxPairsPerSource || slices.ContainsFunc(p.destination.Addresses, taken) {
		return
	}
	for _, addr := range p.destination.Addresses {
		g.byAddress[addr] = p
	}
	b.pairs[p.slot] = p
	g.pairs++
	b.setState(p, p.pairState)
	b.touch(p.slot)
	b.updateFull(g)
}

func (b *Bridge) removePair(p *pair) {
	for _, addr := range p.destination.Addresses {
		delete(p.source.byAddress, addr)
	}
	delete(b.pairs, p.slot)
	delete(b.watched, p.slot)
	p.source.pairs--
	b.touch(p.slot)
	b.updateFull(p.source)
}

func (b *Bridge) updateFull(g *guest) {
	if full := b.meterTableFull || g.pairs >= b.pipeline.MaxPairsPerSource; full != g.full {
		g.full = full
		b.staleFlows.add(g.slot())
	}
}

// Notice takes in what the switch has reported.
func (b *Bridge) Notice(now time.Time, event ofctl.Event) {
	switch event := event.(type) {
	case ofctl.PacketIn:
		b.noticePacket(now, event)
	case ofctl.FlowExpired:
		if p := b.pairOf(uint32(event.Cookie)); p != nil && event.Cookie == b.cookie(p.slot) {
			b.expire(p.slot)
		}
	}
}

// expire is for a pair whose bucket flow the switch has removed.
func (b *Bridge) expire(unit slot) {
	record(b.flows, unit, slices.DeleteFunc(b.flows[unit], expires))
	if p := b.pairs[unit]; p != nil {
		b.removePair(p)
	}
}

func expires(f ofctl.Flow) bool { return f.IdleSeconds != 0 }

func (b *Bridge) noticePacket(now time.Time, packet ofctl.PacketIn) {
	g := b.byPort[packet.Metadata.InPort()]
	source, addr, parsed := parseFrame(packet.Head)
	if g == nil || g.unmetered || !parsed {
		return
	}
	b.learn(now, g, source)
	stamp, _ := packet.Metadata.Register(b.pipeline.stamps())
	_, epoch := unstamp(stamp)
	flags, _ := packet.Metadata.Register(b.pipeline.flags())
	switch p := g.byAddress[addr]; {
	case p == nil:
		b.discover(g, addr)
	case flags&flagPaired == 0 || epoch != p.epoch:
		// Sent before the pair's flows, or its present epoch, were in place.
	case flags&flagDry != 0:
		b.setState(p, p.onBucketEmpty(now))
	default:
		b.setState(p, p.onNoVerdict(now, g.Limits.Recheck))
	}
}

// discover leaves neighbour discovery and DHCP on the shared bucket: they lead to no VM.
func (b *Bridge) discover(g *guest, addr netip.Addr) {
	if g.full || len(b.pairs) == maxPairs || addr.IsLinkLocalMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}) {
		return
	}
	// Slots go round, so that a new pair meets neither the meter nor the stamps of the last.
	for {
		b.lastSlot = (b.lastSlot + 1) % maxPairs
		if s := firstPairSlot + b.lastSlot; b.pairs[s] == nil {
			b.addPair(&pair{slot: s, source: g, destination: b.destination(g, addr)})
			return
		}
	}
}

// NoRoom is for a meter that the switch would not add. Its pair falls back on the
// guest's shared bucket; a guest without meters is large. No pair is discovered until Retry.
func (b *Bridge) NoRoom(meterID uint32) {
	b.meterTableFull = true
	s, _ := b.slotOf(meterID)
	if p := b.pairs[s]; p != nil {
		b.removePair(p)
	}
	for _, g := range b.guests {
		// Nothing works without the meters of guest number 0.
		if number := int(s / slotsPerGuest); number == g.Number || number == 0 {
			g.unmetered = true
			for _, p := range g.byAddress {
				b.removePair(p)
			}
			b.touch(g.slot(), slotClaim, slotArrivals)
		}
		b.updateFull(g)
	}
}

// Crowded tells whether NoRoom was called since the last Retry.
func (b *Bridge) Crowded() bool { return b.meterTableFull }

// Retry assumes that the switch has room for meters again.
func (b *Bridge) Retry() {
	b.meterTableFull = false
	for _, g := range b.guests {
		if g.unmetered {
			g.unmetered = false
			b.touch(g.slot(), slotClaim, slotArrivals)
		}
		b.updateFull(g)
	}
}

func (b *Bridge) sortedGuests() []*guest {
	return slices.SortedFunc(maps.Values(b.guests), func(x, y *guest) int { return cmp.Compare(x.Number, y.Number) })
}
