// Package plan works out what a host should be doing, from what operators have said and
// from the host's ports. It is a pure function, whose result is plain data that could be
// sent over a wire. How packets get their tag is for an engine to know.
package plan

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// Host is one host's plan. It does not change once made.
type Host struct {
	Revision int64
	Name     string
	// Limits has the host's mode and DSCPs. Each guest has thresholds of its own.
	Limits policy.Thresholds
	// SmallQueue, unless zero, is the number of the queue to put small packets in.
	SmallQueue uint32
	// Bridges are the enrolled ones, by name.
	Bridges  []Bridge
	Problems []status.HostProblem
}

// Bridge is an enrolled bridge. While the mode is off it has no guests and no uplinks.
type Bridge struct {
	ID, Name, Datapath string
	Guests             []Guest
	Uplinks            []Uplink
	// Ports lists every port, with its role and the reason.
	Ports    []status.Port
	Problems []status.HostProblem
	// Obstacle is what keeps an agent off the bridge, and Unreached is set if something keeps it off a guest.
	Obstacle  enrolment.Obstacle
	Unreached bool
}

// Guest is an interface whose packets are classified.
type Guest struct {
	// ID tells this interface from a later one of the same name.
	ID, Name string
	// Number is its OpenFlow port or, on a host with an agent, the index of its device.
	Number uint32
	// MAC is the address that the hypervisor gave the guest, or zero.
	MAC [6]byte
	// VMID and PortID are the hypervisor's labels, by which VM was found.
	VMID, PortID string
	VM, Tenant   string
	Limits       policy.Thresholds
}

// Facts are what planning has to know of a host.
type Facts struct {
	enrolment.Host
	// MaxQueueRate is the fastest link that the host can queue on without slowing it.
	MaxQueueRate policy.Rate
}

// Intent is what operators have said: a *policy.Intent, or what an agent remembers of one.
type Intent interface {
	Revision() int64
	ForHost(host string, link policy.Rate) policy.Thresholds
	VMOnPort(host, port string, labels map[string]string) policy.VM
	ForVM(host string, vm policy.VM, link policy.Rate) policy.Thresholds
}

type planner struct {
	intent Intent
	facts  Facts
	plan   *Host
	// link is the speed of the slowest uplink, of those that are known.
	link policy.Rate
}

// Make plans a host.
func Make(intent Intent, facts Facts) *Host {
	p := planner{intent: intent, facts: facts, plan: &Host{Revision: intent.Revision(), Name: facts.Name, Limits: intent.ForHost(facts.Name, 0)}}
	if facts.Agent {
		p.planAgent()
		return p.plan
	}
	var enrolled []enrolment.Bridge
	for _, b := range facts.Bridges {
		if b.BadEnrolment {
			p.plan.Problems = append(p.plan.Problems, problem.BadEnrolment(b.Name, b.Value))
		}
		if b.Enrolled {
			enrolled = append(enrolled, b)
			p.plan.Bridges = append(p.plan.Bridges, Bridge{ID: b.ID, Name: b.Name, Datapath: b.Datapath, Ports: describePorts(b)})
		}
	}
	switch {
	case len(enrolled) == 0:
		p.plan.Problems = append(p.plan.Problems, problem.NoBridge(onlyBridge(facts.Bridges)))
	case p.plan.Limits.Mode != policy.Off:
		// Thresholds may be a share of the uplink's speed, so that comes first.
		p.planUplinks(enrolled)
		p.planLimits()
		for i, b := range enrolled {
			for _, port := range b.Ports {
				p.planPort(&p.plan.Bridges[i], port)
			}
		}
	}
	return p.plan
}

func (p *planner) planLimits() {
	if p.plan.Limits = p.intent.ForHost(p.facts.Name, p.link); p.plan.Limits.Notes != "" {
		p.plan.Problems = append(p.plan.Problems, problem.Adjusted(p.plan.Limits.Notes))
	}
}

func onlyBridge(bridges []enrolment.Bridge) string {
	if len(bridges) != 1 {
		return ""
	}
	return bridges[0].Name
}

func (p *planner) planPort(b *Bridge, port enrolment.Port) {
	for _, found := range portProblems(b.Name, port) {
		// One remedy serves all of OVN's or Neutron's tunnels, of which there may be thousands.
		if !slices.Contains(b.Problems, found) {
			b.Problems = append(b.Problems, found)
		}
	}
	if port.Role != enrolment.Guest {
		return
	}
	for _, member := range port.Interfaces {
		if member.Obstacle != "" {
			b.Unreached, b.Problems = true, append(b.Problems, unreachedProblem(b.Name, port, member))
		}
		if member.Number == 0 || member.Obstacle != "" {
			continue
		}
		vm := p.intent.VMOnPort(p.facts.Name, member.Name, member.Labels())
		b.Guests = append(b.Guests, Guest{
			ID: member.ID, Name: member.Name, Number: member.Number, MAC: member.MAC, VMID: member.VMID, PortID: member.PortID,
			VM: vm.ID, Tenant: vm.Tenant, Limits: p.intent.ForVM(p.facts.Name, vm, p.link),
		})
	}
}
