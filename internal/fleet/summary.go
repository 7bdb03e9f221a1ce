package fleet

import (
	"context"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/status"
)

// Summary implements api.Fleet.
func (n *Node) Summary(ctx context.Context) status.Summary {
	answers, warnings := n.ask(ctx, question{Summary: true, TurnedAway: true}, func(string) bool { return true })
	summary := status.Summary{Warnings: warnings, TurnedAway: len(mergeTurnedAway(answers))}
	for _, a := range answers {
		add(&summary, a.Summary.Pairs, a.Summary.LargePairs, a.Summary.Traffic)
	}
	owned := map[string]int{}
	for host := range n.viewAll {
		summary.Hosts++
		owned[host.owner]++
		if host.Connected {
			summary.ConnectedHosts++
		}
		if len(host.Problems) > 0 {
			summary.HostsWithProblems++
		}
	}
	summary.Controllers = []status.Controller{{Name: n.Name, Version: n.Version, Hosts: owned[n.id]}}
	for _, peer := range n.peers() {
		summary.Controllers = append(summary.Controllers, status.Controller{Name: peer.Value.Name, Version: peer.Value.Version, Hosts: owned[peer.Name]})
	}
	slices.SortFunc(summary.Controllers, func(a, b status.Controller) int { return strings.Compare(a.Name, b.Name) })
	return summary
}

// localSummary adds up the pairs and traffic of this controller's hosts.
func (n *Node) localSummary() (summary status.Summary) {
	for _, host := range n.local.Hosts() {
		add(&summary, 0, 0, host.Traffic)
		for _, bridge := range host.Bridges {
			add(&summary, bridge.Pairs, bridge.LargePairs, status.Traffic{})
		}
	}
	return summary
}

func add(summary *status.Summary, pairs, largePairs int, traffic status.Traffic) {
	summary.Pairs += pairs
	summary.LargePairs += largePairs
	summary.Traffic.SmallPackets += traffic.SmallPackets
	summary.Traffic.SmallBytes += traffic.SmallBytes
	summary.Traffic.LargePackets += traffic.LargePackets
	summary.Traffic.LargeBytes += traffic.LargeBytes
}
