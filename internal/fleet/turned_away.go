package fleet

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

func (n *Node) localTurnedAway() []status.TurnedAway {
	hosts := n.local.TurnedAway()
	for i := range hosts {
		hosts[i].Controller = n.Name
	}
	return hosts
}

// mergeTurnedAway lists a host once, with its newest refusal, however many controllers it dials.
func mergeTurnedAway(answers []answer) (hosts []status.TurnedAway) {
	for _, a := range answers {
		hosts = append(hosts, a.TurnedAway...)
	}
	slices.SortFunc(hosts, func(a, b status.TurnedAway) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address), b.Time.Compare(a.Time))
	})
	return slices.CompactFunc(hosts, func(a, b status.TurnedAway) bool { return a.Name == b.Name && a.Address == b.Address })
}

// errUnknownHost also counts the other refusals, because a host that fails early gives no name.
func errUnknownHost(name string, turnedAway []status.TurnedAway) error {
	for _, host := range turnedAway {
		if host.Name == name || host.Address == name {
			return fmt.Errorf("%w: host %.100q, at %s, was turned away: %s", status.ErrNotFound, name, host.Address, host.Problem.Message)
		}
	}
	if len(turnedAway) > 0 {
		return fmt.Errorf("%w; the list of hosts shows %d turned away, under another name or none", errNoHost(name), len(turnedAway))
	}
	return errNoHost(name)
}
