package fleet

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

// sighting is a host as this controller sees it, without asking another.
type sighting struct {
	status.Host
	// owner is the id of its live owner, or empty.
	owner string
	// between is set while it is connected to a controller, but none owns it.
	between bool
}

// see joins this controller's own knowledge of a host, which is the newer, with the host's record.
func (n *Node) see(name string) (sighting, bool) {
	n.mu.Lock()
	host, owned := n.owned[name]
	left, joined := n.unpublished[name], n.joined[name] != nil
	n.mu.Unlock()
	if owned {
		return sighting{Host: host, owner: n.id}, true
	}
	stored, known := n.hosts.Get(name)
	record := stored.Value
	if left != nil && (!known || record.Owner == n.id) {
		record, known = *left, true
	}
	if _, live := n.members.Get(record.Owner); live && record.Host.Connected && record.Owner != n.id {
		return sighting{Host: record.Host, owner: record.Owner}, true
	}

	seen := sighting{Host: record.Host, between: joined || len(n.connectedTo(name, n.peers())) > 0}
	seen.Connected = false
	seen.Problems = []status.HostProblem{{
		Code:    "offline",
		Message: "the host is not connected to any controller; it goes on tagging as it was last told",
		Remedy:  "on the host, check that this lists a controller that it can reach: ovs-vsctl list manager",
	}}
	if seen.between {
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

// seeAll yields all known hosts, sorted by name.
func (n *Node) seeAll(yield func(sighting) bool) {
	for _, name := range n.hostNames() {
		if host, known := n.see(name); known && !yield(host) {
			return
		}
	}
}
