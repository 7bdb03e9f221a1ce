package plan

import (
	"cmp"
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// planAgent plans a host that has an agent. It sets no SmallQueue: a priority would follow the
// packet into queues that are not ours, such as a neighbouring guest's, so the DSCP picks the class.
func (p *planner) planAgent() {
	for _, b := range p.facts.Bridges {
		p.plan.Bridges = append(p.plan.Bridges, Bridge{ID: b.ID, Name: b.Name, Datapath: b.Datapath, Ports: describePorts(b), Obstacle: b.Obstacle})
	}
	if p.plan.Limits.Mode == policy.Off || len(p.facts.Bridges) == 0 {
		return
	}
	for _, name := range p.facts.MissingUplinks {
		p.plan.Problems = append(p.plan.Problems, problem.MissingUplink(name))
	}
	for i, b := range p.facts.Bridges {
		// The queues do not wait for a bridge, nor go with it.
		if b.Obstacle != enrolment.HasOpenFlow && b.Obstacle != enrolment.NoHook {
			p.planAgentUplinks(&p.plan.Bridges[i], b)
		}
	}
	p.planLimits()
	for i, b := range p.facts.Bridges {
		planned := &p.plan.Bridges[i]
		if b.Obstacle != "" {
			planned.Problems = append(planned.Problems, obstacleProblem(b))
			continue
		}
		if b.Offload {
			planned.Problems = append(planned.Problems, problem.OffloadBesideAgent(b.Name))
		}
		for _, port := range b.Ports {
			p.planPort(planned, port)
		}
		for _, tunnel := range b.TunnelsBeyond {
			if found := tunnelProblem(b.Name, tunnel); !slices.Contains(planned.Problems, found) {
				planned.Problems = append(planned.Problems, found)
			}
		}
	}
}

func isUplink(port enrolment.Port) bool { return port.Role == enrolment.Uplink }

func (p *planner) planAgentUplinks(planned *Bridge, b enrolment.Bridge) {
	for _, port := range slices.Concat(b.Ports, p.facts.OtherUplinks) {
		if !isUplink(port) {
			continue
		}
		uplink := Uplink{ID: port.ID, Name: port.Name, Rate: linkRate(port), StatedRate: port.StatedRate}
		for _, member := range port.Interfaces {
			if member.Number != 0 {
				uplink.Numbers = append(uplink.Numbers, member.Number)
			}
		}
		if p.plan.Limits.Mode == policy.Enforce && p.plan.Limits.UplinkQueues {
			if why, barred := barsAgentQueues(port, uplink); barred {
				planned.Problems = append(planned.Problems, why.On(b.Name, port.Name))
			} else {
				uplink.Queueing = TwoClasses
			}
		}
		if planned.Uplinks = append(planned.Uplinks, uplink); uplink.Rate != 0 && (p.link == 0 || uplink.Rate < p.link) {
			p.link = uplink.Rate
		}
	}
	anyUplink := len(planned.Uplinks)+len(p.facts.MissingUplinks) > 0 ||
		slices.ContainsFunc(p.facts.Bridges, func(other enrolment.Bridge) bool { return slices.ContainsFunc(other.Ports, isUplink) })
	if !anyUplink && b.Obstacle == "" {
		likely := append(b.LikelyUplinks(), enrolment.Port{Name: "IFACE"})
		planned.Problems = append(planned.Problems, problem.NoUplinkFlag(b.Name, likely[0].Name))
	}
}

func barsAgentQueues(port enrolment.Port, uplink Uplink) (why problem.NoQueues, barred bool) {
	switch name := port.Interfaces[0].Name; {
	case port.DeclinedQueues != "":
		return problem.QueuesDeclined(port.DeclinedQueues), true
	case !port.IsKernelDevice():
		return problem.QueuesNotHere(port.Type), true
	case len(uplink.Numbers) == 0:
		return problem.QueuesNoDevice(), true
	case port.QoS.OpenFlow:
		return problem.QueuesOfOpenFlow(), true
	case port.QoS.OVN:
		return problem.QueuesOfOVN(), true
	case port.QoS.Foreign:
		return problem.QueuesForeign(port.Name), true
	case port.QoS.Qdisc != "":
		return problem.QueuesForeignQdisc(port.QoS.QdiscOn, port.QoS.Qdisc), true
	case port.RateError != "":
		return problem.QueuesBadRate(name, port.RateError), true
	}
	return why, false
}

func obstacleProblem(b enrolment.Bridge) status.HostProblem {
	switch b.Obstacle {
	case enrolment.NoDatabase:
		return problem.NoDatabase(b.Name)
	case enrolment.HasOpenFlow:
		return problem.TwoEngines(b.Name)
	case enrolment.NoHook:
		return problem.UserspaceDatapath(b.Name)
	}
	return problem.MissingBridge(b.Name)
}

func unreachedProblem(bridge string, port enrolment.Port, member enrolment.Interface) status.HostProblem {
	if member.Obstacle == enrolment.Offloaded {
		return problem.OffloadedPort(bridge, member.Name)
	}
	return problem.NoHook(bridge, member.Name, port.Type)
}

func tunnelProblem(bridge string, port enrolment.Port) status.HostProblem {
	switch first := port.Interfaces[0]; port.TunnelMaker {
	case enrolment.MadeByOVN:
		return problem.OVNTunnelTag(bridge)
	case enrolment.MadeByNeutron:
		return problem.NeutronTunnelTag(bridge)
	case enrolment.MadeByIPLink:
		return problem.DeviceTunnelTag(bridge, first.Name, first.Kind)
	default:
		return problem.TunnelTag(bridge, first.Name)
	}
}

func deviceKind(port enrolment.Port) string {
	kind := port.Interfaces[0].Kind
	return cmp.Or(map[string]string{"tun": "tap device", "device": "NIC", "bond": "bond", "vlan": "VLAN"}[kind], kind+" device")
}
