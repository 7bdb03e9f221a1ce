package plan

import (
	"cmp"
	"fmt"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/spelling"
	"github.com/smallfirst/smallfirst/internal/status"
)

func describePorts(b enrolment.Bridge) []status.Port {
	ports := make([]status.Port, len(b.Ports))
	for i, port := range b.Ports {
		ports[i] = status.Port{Name: port.Name, Role: string(port.Role), Reason: reason(port)}
		if first := port.Interfaces[0]; first.Error != "" {
			ports[i].Reason = fmt.Sprintf("it is not part of the switch (%s); %s", first.Error, ports[i].Reason)
		}
	}
	return ports
}

func reason(port enrolment.Port) string {
	makeIt := func(role enrolment.Role) string { return problem.SetRole(port.Interfaces[0].Name, string(role)) }
	switch port.Why {
	case enrolment.Marked:
		return fmt.Sprintf("it is marked %s=%s", enrolment.KeyRole, port.StatedRole)
	case enrolment.UnknownRole:
		return fmt.Sprintf("its role %q is none of guest, uplink and ignore", port.StatedRole)
	case enrolment.PatchMarkedGuest:
		return "a patch port cannot be a guest"
	case enrolment.LabelledByHypervisor:
		return "the hypervisor has labelled it as a VM's"
	case enrolment.Unmarked, enrolment.UnmarkedNIC:
		return "it has no role, so it is taken for a guest; if it leads out of the host: " + makeIt(enrolment.Uplink)
	case enrolment.Internal, enrolment.InternalWithVM:
		return "it is an internal port; if a VM is behind it: " + makeIt(enrolment.Guest)
	case enrolment.BridgesOwn:
		return "it is the bridge's own internal port"
	case enrolment.Tunnel:
		return "it is a tunnel"
	case enrolment.Patch:
		return "it is a patch port"
	case enrolment.Bond:
		return "it is a bond without a role; if it leads out of the host: " + makeIt(enrolment.Uplink)
	case enrolment.NamedByFlag:
		return "it is named by --uplink"
	case enrolment.GuestDevice:
		return fmt.Sprintf("it is a %s; if it leads out of the host, name it with --uplink", deviceKind(port))
	case enrolment.NotAGuestDevice:
		return fmt.Sprintf("it is a %s, and no guest's port; if it leads out of the host, name it with --uplink", deviceKind(port))
	case enrolment.BetweenBridges:
		return "it leads to another of the agent's bridges, and packets are classified once, on their guest's own port"
	default:
		return "it is smallfirst's own patch port, to the bridge that holds the meters"
	}
}

func portProblems(bridge string, port enrolment.Port) (problems []status.HostProblem) {
	name := port.Interfaces[0].Name
	if port.Tunnel && !port.InheritsTag {
		problems = append(problems, tunnelProblem(bridge, port))
	}
	switch port.Why {
	case enrolment.UnknownRole:
		likely := spelling.Nearest(port.StatedRole, []string{string(enrolment.Guest), string(enrolment.Uplink), string(enrolment.Ignore)})
		problems = append(problems, problem.BadRole(bridge, name, port.StatedRole, cmp.Or(likely, string(enrolment.Guest))))
	case enrolment.PatchMarkedGuest:
		problems = append(problems, problem.PatchGuest(bridge, name))
	case enrolment.UnmarkedNIC:
		problems = append(problems, problem.UnmarkedNIC(bridge, name))
	case enrolment.InternalWithVM:
		problems = append(problems, problem.IgnoredVM(bridge, name))
	}
	return problems
}
