package fleet

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

// hostView is a host as this controller sees it, without asking another.
type hostView struct {
	status.Host
	// owner is the id of its live owner, or empty.
	owner string
	// unowned is set while it is connected to a controller, but none owns it.
	unowned bool
}

// view joins this controller's own knowledge of a host, which is the newer, with the host's record.
func (n *Node) view(name string) (hostView, bool) {
	n.mu.Lock()
	host, owned := n.owned[name]
	left, joined := n.unpublished[name], n.joined[name] != nil
	n.mu.Unlock()
	if owned {
		return hostView{Host: host, owner: n.id}, true
	}
	stored, known := n.hosts.Get(name)
	record := stored.Value
	if left != nil && (!known || record.Owner == n.id) {
		record, known = *left, true
	}
	if _, live := n.members.Get(record.Owner); live && record.Host.Connected && record.Owner != n.id {
		return hostView{Host: record.Host, owner: record.Owner}, true
	}

	seen := hostView{Host: record.Host, unowned: joined || len(n.connectedTo(name, n.peers())) > 0}
	seen.Connected = false
	seen.Problems = []status.HostProblem{{
		Code:    "offline",
		Message: "the host is not connected to any controller; it goes on tagging as it was last told",
		Remedy:  "on the host, check that this lists a controller that it can reach: ovs-vsctl list manager",
	}}
	// Why the host fell silent is still true, unlike its other problems.
	if i := slices.IndexFunc(record.Host.Problems, func(p status.HostProblem) bool { return p.Code == "cut_off" }); i >= 0 {
		seen.Problems = append(seen.Problems, record.Host.Problems[i])
	}
	if seen.unowned {
		seen.Problems = []status.HostProblem{{
			Code:    "no_owner",
			Message: "the host is connected, but no controller of this fleet owns it; that is normal for a moment while it moves",
			Remedy:  "if it lasts, check that this lists only controllers that share one etcd: ovs-vsctl get-manager",
		}}
	}
	return seen, known
}

// hostNames returns the names of all known hosts, sorted.
func (n *Node) hostNames() []string {
	n.mu.Lock()
	names := slices.AppendSeq(slices.Collect(maps.Keys(n.owned)), maps.Keys(n.unpublished))
	n.mu.Unlock()
	names = append(names, n.hosts.Names()...)
	slices.Sort(names)
	return slices.Compact(names)
}

// viewAll yields all known hosts, sorted by name.
func (n *Node) viewAll(yield func(hostView) bool) {
	for _, name := range n.hostNames() {
		if host, known := n.view(name); known && !yield(host) {
			return
		}
	}
}
