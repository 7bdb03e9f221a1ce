package fleet

import (
	"context"
	"fmt"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

// Rollout says which hosts have confirmed a revision.
func (n *Node) Rollout(revision int64) status.Rollout {
	rollout := status.Rollout{Revision: revision, Hosts: []status.HostRollout{}}
	counts := map[status.RolloutState]*int{
		status.Confirmed: &rollout.Confirmed, status.Pending: &rollout.Pending,
		status.Failing: &rollout.Failing, status.Offline: &rollout.Offline,
	}
	for host := range n.viewAll {
		progress := host.progress(revision)
		*counts[progress.State]++
		rollout.Hosts = append(rollout.Hosts, progress)
	}
	rollout.Complete = rollout.Pending+rollout.Failing == 0
	return rollout
}

// AwaitRollout implements api.Fleet.
func (n *Node) AwaitRollout(ctx context.Context, revision int64) status.Rollout {
	rollout := n.Rollout(revision)
	for !rollout.Complete && ctx.Err() == nil {
		// Watching one laggard at a time keeps the work linear in the number of hosts.
		for _, laggard := range rollout.Laggards() {
			n.awaitHost(ctx, laggard.Name, revision)
		}
		rollout = n.Rollout(revision)
	}
	if n.LateSwitches != nil {
		rollout.LateSwitches = n.LateSwitches()
	}
	return rollout
}

func (n *Node) awaitHost(ctx context.Context, name string, revision int64) {
	for ctx.Err() == nil {
		n.mu.Lock()
		owned := n.ownedChanged
		n.mu.Unlock()
		records, members, candidates := n.hosts.Changed(), n.members.Changed(), n.candidates.Changed()
		host, known := n.view(name)
		if state := host.progress(revision).State; !known || state == status.Confirmed || state == status.Offline {
			return
		}
		select {
		case <-owned:
		case <-records:
		case <-members:
		case <-candidates:
		case <-ctx.Done():
		}
	}
}

func (s hostView) progress(revision int64) status.HostRollout {
	progress := status.HostRollout{Name: s.Name, State: status.Pending, AppliedRevision: s.AppliedRevision}
	failing, leaving := slices.IndexFunc(s.Bridges, refusedOrFailing), slices.IndexFunc(s.Bridges, isLeaving)
	switch {
	case s.unowned:
		progress.Reason = "no controller owns it yet"
	case !s.Connected:
		progress.State = status.Offline
	case s.AppliedRevision >= revision && leaving < 0:
		progress.State = status.Confirmed
	case s.AppliedRevision < revision && failing >= 0:
		progress.State, progress.Reason = status.Failing, s.reason(s.Bridges[failing])
	case leaving >= 0:
		progress.Reason = s.reason(s.Bridges[leaving])
	}
	return progress
}

func (s hostView) reason(bridge status.Bridge) string {
	if i := slices.IndexFunc(s.Problems, func(p status.HostProblem) bool { return p.Bridge == bridge.Name }); i >= 0 {
		return s.Problems[i].Message
	}
	return fmt.Sprintf("bridge %s is %s", bridge.Name, bridge.State)
}

func holdsUpRollout(b status.Bridge) bool { return refusedOrFailing(b) || isLeaving(b) }

func isLeaving(b status.Bridge) bool { return b.State == status.BridgeLeaving }

func refusedOrFailing(b status.Bridge) bool {
	return b.State == status.BridgeRefused || b.State == status.BridgeFailing
}
