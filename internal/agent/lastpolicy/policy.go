// Package lastpolicy remembers what controllers have told an agent, in memory and in a file. The
// agent plans every port from it, so it needs no controller for a new port or after a reboot.
package lastpolicy

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/policy"
)

// maxDeparted is how many guests are remembered beyond those that the host has now. They count,
// because guests leave before their host shuts down.
const maxDeparted = 1024

// Policy implements plan.Intent. It does not change once made.
type Policy struct {
	revision int64
	maxPairs int
	host     policy.Thresholds
	// guests has those of the last plan first, and then the others from the most recent.
	guests []guest
	byKey  map[key]*guest
	byVM   map[string]*guest
}

type guest struct {
	key
	vm, tenant string
	limits     policy.Thresholds
}

// key is what the hypervisor calls a guest. The port's name counts only for want of a label,
// since it may pass to another VM.
type key struct{ vmID, portID, port string }

func keyOf(port string, labels map[string]string) key {
	k := key{vmID: labels["vm-id"], portID: labels["iface-id"]}
	if k == (key{}) {
		k.port = port
	}
	return k
}

func newPolicy(revision int64, maxPairs int, host policy.Thresholds, guests []guest) *Policy {
	p := &Policy{revision: revision, maxPairs: maxPairs, host: host, guests: guests, byKey: map[key]*guest{}, byVM: map[string]*guest{}}
	for i := range slices.Backward(guests) {
		g := &guests[i]
		p.byKey[g.key], p.byVM[g.vm] = g, g
		if other := (key{vmID: g.vmID}); g.vmID != "" && g.key != other {
			p.byKey[other] = g // for another port of the same VM
		}
	}
	for i := range slices.Backward(guests) {
		p.byKey[guests[i].key] = &guests[i]
	}
	return p
}

// Learn returns the policy that a controller's plan stands for, with what an earlier one, which
// may be nil, knew of other guests.
func Learn(earlier *Policy, host *plan.Host, maxPairs int) *Policy {
	var guests []guest
	present := map[key]bool{}
	for _, b := range host.Bridges {
		for _, g := range b.Guests {
			k := keyOf(g.Name, enrolment.Interface{VMID: g.VMID, PortID: g.PortID}.Labels())
			guests, present[k] = append(guests, guest{k, g.VM, g.Tenant, g.Limits}), true
		}
	}
	if limit := len(guests) + maxDeparted; earlier != nil {
		for _, g := range earlier.guests {
			if !present[g.key] && len(guests) < limit {
				guests = append(guests, g)
			}
		}
	}
	return newPolicy(host.Revision, maxPairs, host.Limits, guests)
}

// Revision is that of the last plan.
func (p *Policy) Revision() int64 { return p.revision }

// MaxPairs is the most pairs that one guest may have.
func (p *Policy) MaxPairs() int { return p.maxPairs }

// ForHost returns the host's last thresholds, whatever its link's speed is now.
func (p *Policy) ForHost(string, policy.Rate) policy.Thresholds { return p.host }

// VMOnPort names a guest that is not remembered as a controller would if it were not in the inventory.
func (p *Policy) VMOnPort(host, port string, labels map[string]string) policy.VM {
	k := keyOf(port, labels)
	for _, k := range []key{k, {vmID: k.vmID}} {
		if g := p.byKey[k]; g != nil {
			return policy.VM{ID: g.vm, Tenant: g.tenant}
		}
	}
	return policy.NewIntent(0, policy.Policy{}, nil, nil).VMOnPort(host, port, labels)
}

// ForVM returns the last thresholds known for a VM, or else the host's.
func (p *Policy) ForVM(_ string, vm policy.VM, _ policy.Rate) policy.Thresholds {
	g := p.byVM[vm.ID]
	if g == nil {
		return p.host
	}
	// These are the host's, and may have changed since the guest left.
	limits := g.limits
	limits.Mode, limits.SmallDSCP, limits.LargeDSCP = p.host.Mode, p.host.SmallDSCP, p.host.LargeDSCP
	return limits
}
