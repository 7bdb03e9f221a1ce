package fleet

import (
	"context"
	"fmt"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

// Hosts implements api.Fleet.
func (n *Node) Hosts(ctx context.Context, query status.HostQuery) status.Page[status.Host] {
	var chosen []hostView
	more := false
	for host := range n.viewAll {
		if host.Name <= query.After || query.WithProblems && len(host.Problems) == 0 {
			continue
		}
		if more = len(chosen) == query.Limit; more {
			break
		}
		chosen = append(chosen, host)
	}
	page := n.detail(ctx, chosen, query.After == "")
	if more || len(page.Items) < len(chosen) {
		page.Next = page.Items[len(page.Items)-1].Name
	}
	return page
}

// Host implements api.Fleet.
func (n *Node) Host(ctx context.Context, name string) (status.Host, error) {
	seen, known := n.view(name)
	if !known {
		return status.Host{}, errUnknownHost(name, n.detail(ctx, nil, true).TurnedAway)
	}
	page := n.detail(ctx, []hostView{seen}, !seen.Connected)
	host := page.Items[0]
	for _, refused := range page.TurnedAway {
		if refused.Name == name && !slices.Contains(host.Problems, refused.Problem) {
			host.Problems = append(host.Problems, refused.Problem)
		}
	}
	for _, warning := range page.Warnings {
		host.Problems = append(slices.Clip(host.Problems), status.HostProblem{Code: "owner_silent", Message: warning})
	}
	return host, nil
}

func errNoHost(name string) error {
	return fmt.Errorf("%w: no host named %.100q has connected", status.ErrNotFound, name)
}

// detail asks the owners of hosts, which are sorted, for their full state. The page ends early if
// that of one owner does not fit in an answer. Only all controllers together know who was turned away.
func (n *Node) detail(ctx context.Context, hosts []hostView, withTurnedAway bool) status.Page[status.Host] {
	q := question{TurnedAway: withTurnedAway}
	owners := map[string]bool{}
	for _, host := range hosts {
		q.Hosts, owners[host.owner] = append(q.Hosts, host.Name), true
	}
	answers, warnings := n.ask(ctx, q, func(id string) bool { return withTurnedAway || owners[id] })
	full := map[string]status.Host{}
	for _, a := range answers {
		for _, host := range a.Hosts {
			full[host.Name] = host
		}
		if a.More {
			last := a.Hosts[len(a.Hosts)-1].Name
			hosts = slices.DeleteFunc(slices.Clone(hosts), func(host hostView) bool { return host.Name > last })
		}
	}
	page := status.Page[status.Host]{Items: make([]status.Host, len(hosts)), Warnings: warnings, TurnedAway: mergeTurnedAway(answers)}
	for i, seen := range hosts {
		host, answered := full[seen.Name]
		if !answered {
			host = seen.Host
		}
		page.Items[i] = withoutNulls(host)
	}
	return page
}

// withoutNulls makes empty lists encode as [], so that a script can iterate over any of them.
func withoutNulls(host status.Host) status.Host {
	host.Problems = append([]status.HostProblem{}, host.Problems...)
	host.Bridges = append([]status.Bridge{}, host.Bridges...)
	for i, b := range host.Bridges {
		host.Bridges[i].Guests = append([]status.Guest{}, b.Guests...)
		host.Bridges[i].Ports = append([]status.Port{}, b.Ports...)
		host.Bridges[i].Uplinks = append([]status.Uplink{}, b.Uplinks...)
	}
	return host
}

// ForgetHost implements api.Fleet.
func (n *Node) ForgetHost(ctx context.Context, name string) error {
	if err := n.Store.Sync(ctx); err != nil {
		return err
	}
	switch host, known := n.view(name); {
	case !known:
		return errNoHost(name)
	case host.Connected || host.unowned:
		return fmt.Errorf("%w: host %s is still connected; run smallfirst leave on it first", status.ErrConflict, name)
	}
	// The host's departure may not be in etcd yet, and would bring the record back.
	if err := n.awaitPublished(ctx, name); err != nil {
		return err
	}
	return n.hosts.Delete(ctx, name)
}

func (n *Node) awaitPublished(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	for {
		n.mu.Lock()
		published := n.unpublished[name] == nil
		n.mu.Unlock()
		if published {
			return nil
		}
		if !pause(ctx, publishPause) {
			return status.ErrUnavailable
		}
	}
}
