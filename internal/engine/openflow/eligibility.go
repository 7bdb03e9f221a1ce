package openflow

import (
	"cmp"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// Obstacles lists what a host's database shows to rule out this engine on a bridge.
func Obstacles(db ovsdb.Database, bridge ovsdb.Bridge) (problems []status.HostProblem) {
	_, root := db.Root()
	if !db.Has("CT_Zone", "timeout_policy") || !db.Has("Controller", "type") {
		problems = append(problems, problem.TooOld(bridge.Name, root.Version.First()))
	}
	if !speaksOpenFlow15(bridge) {
		problems = append(problems, problem.Protocols(bridge.Name, bridge.Protocols))
	}
	if isTrue(root.OtherConfig["hw-offload"]) {
		problems = append(problems, problem.Offload(bridge.Name))
	}
	if root.ExternalIDs["ovn-remote"] != "" && bridge.Name == cmp.Or(root.ExternalIDs["ovn-bridge"], "br-int") {
		problems = append(problems, problem.OwnedByOVN(bridge.Name))
	}
	return problems
}

// isTrue reads a switch of Open vSwitch's own, as Open vSwitch does.
func isTrue(value string) bool { return strings.EqualFold(value, "true") }

func speaksOpenFlow15(bridge ovsdb.Bridge) bool {
	return len(bridge.Protocols) == 0 || slices.Contains(bridge.Protocols, "OpenFlow15")
}

// Exporters names the kinds of telemetry on a bridge that enforcing would mislead.
func Exporters(bridge ovsdb.Bridge) (kinds []string) {
	if len(bridge.SFlow) > 0 {
		kinds = append(kinds, "sFlow")
	}
	if len(bridge.NetFlow) > 0 {
		kinds = append(kinds, "NetFlow")
	}
	if len(bridge.IPFIX) > 0 {
		kinds = append(kinds, "IPFIX")
	}
	return kinds
}

// HoldsOurs tells whether the engine has yet to leave a bridge. Its rows go only once
// the switch has confirmed that its flows and meters have.
func HoldsOurs(db ovsdb.Database, bridge ovsdb.Bridge) bool {
	return enrolment.HoldsOpenFlow(db, bridge)
}

func ourControllers(db ovsdb.Database, bridge ovsdb.Bridge) ovsdb.Set[ovsdb.UUID] {
	return slices.DeleteFunc(slices.Clone(bridge.Controllers), func(id ovsdb.UUID) bool {
		return !enrolment.HostOwner.Owns(db.Controllers[id].ExternalIDs)
	})
}
