package plan

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// smallQueue is the number that package queues gives the small class.
const smallQueue = 1

// Uplink is a port that leads out of the host.
type Uplink struct {
	ID, Name string
	// Numbers are those of its interfaces.
	Numbers []uint32
	// Rate is 0 if unknown.
	Rate policy.Rate
	// StatedRate is set on a host with an agent if Rate is the operator's word, and not the link's.
	StatedRate policy.Rate
	Queueing   Queueing
}

// Queueing is what to do about an uplink's root qdisc.
type Queueing int

// Only TwoClasses makes queues. LeftToHelper keeps the switch off the qdisc, too.
const (
	Untouched Queueing = iota
	TwoClasses
	LeftToHelper
)

func (p *planner) planUplinks(enrolled []enrolment.Bridge) {
	anyUplink, queued := false, false
	for i, b := range enrolled {
		for _, port := range b.Ports {
			if port.Role != enrolment.Uplink {
				continue
			}
			uplink := p.planUplink(&p.plan.Bridges[i], port)
			p.plan.Bridges[i].Uplinks = append(p.plan.Bridges[i].Uplinks, uplink)
			anyUplink, queued = true, queued || uplink.Queueing == TwoClasses
			if uplink.Rate != 0 && (p.link == 0 || uplink.Rate < p.link) {
				p.link = uplink.Rate
			}
		}
	}
	for i, b := range enrolled {
		planned := &p.plan.Bridges[i]
		if len(planned.Uplinks) == 0 && (!leadsOn(b) || !anyUplink) {
			planned.Problems = append(planned.Problems, p.noUplink(b))
		}
	}
	if queued {
		p.pickSmallQueue()
	}
}

// leadsOn tells whether a bridge's packets may leave by another bridge's uplink.
func leadsOn(b enrolment.Bridge) bool {
	return slices.ContainsFunc(b.Ports, func(port enrolment.Port) bool { return port.Tunnel || port.IsPatch() && port.Why != enrolment.MadeByUs })
}

func (p *planner) noUplink(b enrolment.Bridge) status.HostProblem {
	if likely := b.LikelyUplinks(); len(likely) > 0 {
		return problem.NoUplink(b.Name, likely[0].Interfaces[0].Name, "")
	}
	for _, other := range p.facts.Bridges {
		if likely := other.LikelyUplinks(); len(likely) > 0 && leadsOn(b) {
			return problem.NoUplink(b.Name, likely[0].Interfaces[0].Name, other.Name)
		}
	}
	return problem.NoUplink(b.Name, "", "")
}

func (p *planner) planUplink(b *Bridge, port enrolment.Port) Uplink {
	uplink := Uplink{ID: port.ID, Name: port.Name, Rate: linkRate(port)}
	for _, member := range port.Interfaces {
		if member.Number != 0 {
			uplink.Numbers = append(uplink.Numbers, member.Number)
		}
	}
	without := func(reason problem.NoQueues) { b.Problems = append(b.Problems, reason.On(b.Name, port.Name)) }
	switch name := port.Interfaces[0].Name; {
	case p.plan.Limits.Mode != policy.Enforce:
	case port.DeclinedQueues != "":
		without(problem.QueuesDeclined(port.DeclinedQueues))
	case !port.IsKernelDevice():
		without(problem.QueuesNotPhysical(name, port.Type))
	case port.QoS.Foreign:
		without(problem.QueuesForeign(port.Name))
	case !p.plan.Limits.UplinkQueues:
		uplink.Queueing = LeftToHelper
	case port.RateError != "":
		without(problem.QueuesBadRate(name, port.RateError))
	case uplink.Rate == 0:
		without(problem.QueuesUnknownRate(name))
	case uplink.Rate > p.facts.MaxQueueRate:
		without(problem.QueuesTooFast(p.facts.Name, uplink.Rate))
	default:
		uplink.Queueing = TwoClasses
	}
	return uplink
}

// linkRate is 0 if unknown. A bond's queues are made on each member, so they take the
// speed of the fastest, and none at all if a working member's is unknown. A link that
// is down keeps its queues, and its host its thresholds.
func linkRate(port enrolment.Port) (fastest policy.Rate) {
	if port.StatedRate != 0 || port.RateError != "" {
		return port.StatedRate
	}
	for _, member := range port.Interfaces {
		if member.Speed == 0 && member.Up {
			return 0
		}
		fastest = max(fastest, member.Speed)
	}
	if fastest == 0 {
		return port.QoS.Rate
	}
	return fastest
}

// pickSmallQueue does so only if no other QoS on the host has a queue of that number.
func (p *planner) pickSmallQueue() {
	for _, b := range p.facts.Bridges {
		for _, port := range b.Ports {
			if slices.Contains(port.QoS.Queues, smallQueue) {
				p.plan.Problems = append(p.plan.Problems, problem.QueueNumber(port.Name, smallQueue))
				return
			}
		}
	}
	p.plan.SmallQueue = smallQueue
}
