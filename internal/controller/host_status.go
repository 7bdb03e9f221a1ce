package controller

import (
	"reflect"
	"slices"

	"github.com/smallfirst/smallfirst/internal/status"
)

func (h *host) status() (described status.Host, driven bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.engine == nil {
		return described, false
	}
	s := h.engine.Status()
	if s == nil {
		return described, false
	}
	return status.Host{
		Name: h.name, Address: h.peer.address.String(), OVSVersion: h.version, Connected: true,
		Mode: s.Plan.Limits.Mode, AppliedRevision: s.Revision, Traffic: s.Traffic,
		Bridges:  append([]status.Bridge{}, s.Bridges...),
		Problems: append([]status.HostProblem{}, slices.Concat(h.problems, h.controller.turnedAway.duplicatesOf(h.name), s.Problems)...),
	}, true
}

// publish calls OnHost if more than counters have changed.
func (h *host) publish() {
	described, driven := h.status()
	if stable := withoutCounters(described); driven && !reflect.DeepEqual(stable, h.published) {
		h.published = stable
		h.controller.options.OnHost(described)
	}
}

func withoutCounters(host status.Host) status.Host {
	host.Traffic, host.Bridges = status.Traffic{}, slices.Clone(host.Bridges)
	for i := range host.Bridges {
		b := &host.Bridges[i]
		b.Pairs, b.LargePairs, b.Guests = 0, 0, slices.Clone(b.Guests)
		for j := range b.Guests {
			b.Guests[j].Pairs, b.Guests[j].UnparsedPackets, b.Guests[j].UntrackedPackets = 0, 0, 0
		}
	}
	return host
}
