package ebpf

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/plan"
)

// Reading a port's pairs is the dearest thing that a guest can make us do, so it is rationed:
// for ports that announce a new pair, and apart from that for the counts in the status.
const (
	readsPerSecond, readBurst = 40, 1000
	readsPerTick              = 16
	// readInterval keeps one guest from using the ration up.
	readInterval = 100 * time.Millisecond
)

func readCost(pairs []datapath.Pair) int { return min(1+len(pairs)/32, readBurst) }

// Directory finds the VMs at addresses. Its answers come by Resolve.
type Directory interface {
	Watch(addresses ...channel.Address)
	Forget(addresses ...channel.Address)
}

// destination is an address that some ports have a pair for.
type destination struct {
	plan.Destination
	answered bool
	ports    int
}

// NewPairs is raised when FindDestinations has work.
func (e *Engine) NewPairs() <-chan struct{} { return e.newPairs }

// FindDestinations reads the ports that have a new pair, as far as the ration goes.
func (e *Engine) FindDestinations(now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, index := range e.datapath.TakeNewPairs() {
		if p := e.ports[index]; p != nil && !p.queued {
			p.queued, e.unread = true, append(e.unread, p)
		}
	}
	e.unread = slices.DeleteFunc(e.unread, func(p *port) bool {
		switch {
		case e.ports[p.index] != p || p.program == nil:
		case now.Sub(p.readAt) < readInterval || e.reads.TokensAt(now) < 1:
			return false
		default:
			e.reads.ReserveN(now, readCost(e.read(now, p)))
		}
		p.queued = false
		return true
	})
	if e.timer != nil {
		e.timer.Stop()
	}
	if len(e.unread) > 0 {
		e.timer = time.AfterFunc(readInterval, e.newPairs.Raise)
	}
}

// read leaves all as it was if the pairs cannot be read. A later Tick tries again.
func (e *Engine) read(now time.Time, p *port) []datapath.Pair {
	pairs, err := p.program.Pairs()
	if p.readAt = now; err != nil {
		return nil
	}
	addresses := make([]netip.Addr, len(pairs))
	p.largePairs, p.countersAtRead = 0, p.counters
	for i, pair := range pairs {
		if addresses[i] = pair.Address; pair.Large {
			p.largePairs++
		}
	}
	if p.inherited && p.awaited == nil {
		p.awaited = addresses
	}
	if !slices.Equal(addresses, p.addresses) || p.inherited {
		e.setAddresses(p, addresses)
		e.regroup(p)
	}
	return pairs
}

func has(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}

func (p *port) address(addr netip.Addr) channel.Address {
	return channel.Address{Tenant: p.guest.Tenant, Addr: addr}
}

func (e *Engine) setAddresses(p *port, addresses []netip.Addr) {
	var watch, forget []channel.Address
	for _, addr := range addresses {
		if key := p.address(addr); !has(p.addresses, addr) {
			if e.destinations[key] == nil {
				e.destinations[key], watch = &destination{}, append(watch, key)
			}
			e.destinations[key].ports++
		}
	}
	for _, addr := range p.addresses {
		if key := p.address(addr); !has(addresses, addr) {
			if e.destinations[key].ports--; e.destinations[key].ports == 0 {
				delete(e.destinations, key)
				forget = append(forget, key)
			}
		}
	}
	if p.addresses = addresses; len(forget) > 0 {
		e.directory.Forget(forget...)
	}
	if len(watch) > 0 {
		e.directory.Watch(watch...)
	}
}

// changeTenant asks again, since another tenant may reach other VMs at the same addresses.
func (e *Engine) changeTenant(p *port, tenant string) {
	addresses := p.addresses
	e.setAddresses(p, nil)
	p.guest.Tenant = tenant
	e.setAddresses(p, addresses)
	e.regroup(p)
}

// Addresses are all that the Directory has been asked to watch.
func (e *Engine) Addresses() []channel.Address {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Collect(maps.Keys(e.destinations))
}

// Resolve takes the Directory's answers, and has each VM's addresses share a bucket.
func (e *Engine) Resolve(answers map[channel.Address]plan.Destination) {
	e.mu.Lock()
	defer e.mu.Unlock()
	// Most addresses are a VM's only one, or no VM's, and change no group.
	tenants := map[string]bool{}
	for address, answer := range answers {
		if d := e.destinations[address]; d != nil {
			tenants[address.Tenant] = tenants[address.Tenant] || len(answer.Addresses) > 1 || len(d.Addresses) > 1
			d.Destination, d.answered = answer, true
		}
	}
	for _, p := range e.ports {
		if matters, answered := tenants[p.guest.Tenant]; matters || answered && (p.inherited || len(p.groups) > 0) {
			e.regroup(p)
		}
	}
}

func (e *Engine) regroup(p *port) {
	unanswered := func(addr netip.Addr) bool { return has(p.addresses, addr) && !e.destinations[p.address(addr)].answered }
	if p.program == nil || p.inherited && (p.awaited == nil || slices.ContainsFunc(p.awaited, unanswered)) {
		return
	}
	groups := map[string][]netip.Addr{}
	// A group may show under another of its addresses than the one that we asked about.
	for vm, addresses := range p.groups {
		if slices.ContainsFunc(addresses, unanswered) {
			groups[vm] = addresses
		}
	}
	for _, addr := range p.addresses {
		if d := e.destinations[p.address(addr)]; len(d.Addresses) > 1 {
			groups[d.VM] = d.Addresses
		}
	}
	if !p.inherited && p.groupErr == nil && maps.EqualFunc(groups, p.groups, slices.Equal) {
		return
	}
	// Beyond the program's limit, addresses keep buckets of their own, under the guest's ceiling.
	var lists [][]netip.Addr
	aliases := 0
	for _, vm := range slices.Sorted(maps.Keys(groups)) {
		if aliases += len(groups[vm]) - 1; aliases <= datapath.MaxAliases {
			lists = append(lists, groups[vm])
		}
	}
	p.groups, p.groupErr, p.inherited, p.awaited = groups, p.program.Group(lists), false, nil
}
