package fleet_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/smallfirst/smallfirst/internal/fleet/fleettest"
	"github.com/smallfirst/smallfirst/internal/status"
)

func TestEveryControllerShowsWhomAnyTurnedAway(t *testing.T) {
	a, b := twoControllers(t)
	a.TurnAway("hv1", "192.0.2.1", "an older cause")
	b.TurnAway("hv1", "192.0.2.1", "its certificate is for hv2")
	b.TurnAway("", "192.0.2.2", "no TLS session came about")

	got := a.Node.Hosts(t.Context(), status.HostQuery{Limit: 10}).TurnedAway
	if len(got) != 2 || got[0].Address != "192.0.2.2" || got[1].Name != "hv1" || got[1].Controller != "b" {
		t.Errorf("want the nameless host, and hv1 once, from b; got %+v", got)
	}
	if later := a.Node.Hosts(t.Context(), status.HostQuery{After: "h", Limit: 10}).TurnedAway; len(later) != 0 {
		t.Errorf("a later page has %+v", later)
	}
	if count := a.Node.Summary(t.Context()).TurnedAway; count != 2 {
		t.Errorf("the summary counts %d", count)
	}
	for name, want := range map[string]string{"hv1": "its certificate is for hv2", "hv9": "2 turned away"} {
		if _, err := a.Node.Host(t.Context(), name); !errors.Is(err, status.ErrNotFound) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v; want %q in it", name, err, want)
		}
	}
}

func TestALeavingBridgeHoldsARolloutUp(t *testing.T) {
	a, b := twoControllers(t)
	b.Own("hv1", status.BridgeTagging)
	awaitStates(t, a, "hv1:confirmed")
	b.Own("hv1", status.BridgeLeaving)
	awaitStates(t, a, "hv1:pending")
	if reason := a.Node.Rollout(1).Hosts[0].Reason; reason != "bridge br0 is leaving" {
		t.Errorf("the reason is %q", reason)
	}
}

func TestAnOfflineHostKeepsOnlyWhyItWasCutOff(t *testing.T) {
	a, b := twoControllers(t)
	b.Own("hv1", status.BridgeTagging)
	b.Edit("hv1", func(h *status.Host) { h.Problems = []status.HostProblem{{Code: "cut_off"}, {Code: "no_uplink"}} })
	b.Lose("hv1")
	fleettest.Eventually(t, "the host is offline and cut off", func() bool {
		host, _ := a.Node.Host(t.Context(), "hv1")
		return len(host.Problems) == 2 && host.Problems[0].Code == "offline" && host.Problems[1].Code == "cut_off"
	})
}

func TestOnlyGuestsInTroubleHaveSeries(t *testing.T) {
	t.Parallel()
	c := fleettest.Start(t, fleettest.NewStore(t), "a")
	c.Own("hv1", status.BridgeTagging)
	c.Edit("hv1", func(h *status.Host) {
		h.Bridges[0].Guests = []status.Guest{{Port: "tap0", VM: "well"}, {Port: "tap1", VM: "busy", UntrackedPackets: 5}, {Port: "tap2", VM: "odd", UnparsedPackets: 1}}
	})
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(c.Node)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, family := range families {
		if name, found := strings.CutPrefix(family.GetName(), "smallfirst_guest_"); found {
			for _, series := range family.GetMetric() {
				got = append(got, name+" "+series.GetLabel()[2].GetValue())
			}
		}
	}
	if want := []string{"unparsed_packets_total odd", "untracked_packets_total busy"}; !slices.Equal(got, want) {
		t.Errorf("got %q; want %q", got, want)
	}
}
