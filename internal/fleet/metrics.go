package fleet

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/smallfirst/smallfirst/internal/status"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("smallfirst_"+name, help, labels, nil)
}

// Only the counters of guests in trouble name a host or a VM, so a healthy fleet adds no series as it grows.
var (
	storeUpMetric     = describe("store_up", "Whether etcd answered this controller's last probe.")
	revisionMetric    = describe("revision", "The fleet's newest revision that this controller knows.")
	vmsMetric         = describe("vms", "VMs in the inventory.")
	overridesMetric   = describe("overrides", "Overrides in effect.")
	controllersMetric = describe("controllers", "Live controllers in the fleet.")
	fleetHostsMetric  = describe("fleet_hosts", "Hosts of the whole fleet, by their state in the rollout of the newest revision.", "state")
	ownedHostsMetric  = describe("owned_hosts", "Hosts that this controller owns.")
	takeoversMetric   = describe("host_takeovers_total", "Times that this controller has taken a host from another.")
	bridgesMetric     = describe("bridges", "Enrolled bridges of this controller's hosts, by state.", "state")
	problemsMetric    = describe("host_problems", "Problems of this controller's hosts, by code.", "code")
	pairsMetric       = describe("pairs", "Pairs on this controller's hosts, by class.", "class")
	overflowedMetric  = describe("overflowed_guests", "Guests on this controller's hosts that have more destinations than they may have pairs.")
	turnedAwayMetric  = describe("turned_away_hosts", "Hosts that this controller does not let in.")
	publishMetric     = describe("publish_failures_total", "Times that this controller could not write the state of its hosts to etcd.")
	untrackedMetric   = describe("guest_untracked_packets_total", "A guest's packets that left as large because conntrack could not carry their verdict.", "host", "port", "vm")
	unparsedMetric    = describe("guest_unparsed_packets_total", "A guest's packets whose IP header the switch could not reach.", "host", "port", "vm")
)

// Describe implements prometheus.Collector.
func (n *Node) Describe(descriptions chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		storeUpMetric, revisionMetric, vmsMetric, overridesMetric, controllersMetric, fleetHostsMetric,
		ownedHostsMetric, takeoversMetric, bridgesMetric, problemsMetric, pairsMetric, overflowedMetric,
		turnedAwayMetric, publishMetric, untrackedMetric, unparsedMetric,
	} {
		descriptions <- d
	}
}

// Collect implements prometheus.Collector. It asks neither etcd nor any host.
func (n *Node) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, value int, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
	}
	counter := func(d *prometheus.Desc, value uint64, labels ...string) {
		// A name that is not UTF-8 costs its own series, and not the whole scrape.
		if metric, err := prometheus.NewConstMetric(d, prometheus.CounterValue, float64(value), labels...); err == nil {
			metrics <- metric
		}
	}
	counter(takeoversMetric, n.takeovers.Load())
	counter(publishMetric, n.publishFailures.Load())
	gauge(turnedAwayMetric, len(n.local.TurnedAway()))
	up := 0
	if n.Store.Err() == nil {
		up = 1
	}
	gauge(storeUpMetric, up)
	gauge(controllersMetric, len(n.peers())+1)
	if intent := n.Store.Current(); intent != nil {
		gauge(revisionMetric, int(intent.Revision()))
		gauge(vmsMetric, intent.VMCount())
		gauge(overridesMetric, len(intent.Overrides()))
		rollout := n.Rollout(intent.Revision())
		gauge(fleetHostsMetric, rollout.Confirmed, string(status.Confirmed))
		gauge(fleetHostsMetric, rollout.Pending, string(status.Pending))
		gauge(fleetHostsMetric, rollout.Failing, string(status.Failing))
		gauge(fleetHostsMetric, rollout.Offline, string(status.Offline))
	}

	hosts, problems := n.local.Hosts(), map[string]int{}
	bridges := map[status.BridgeState]int{
		status.BridgeTagging: 0, status.BridgeObserving: 0, status.BridgeOff: 0,
		status.BridgeConnecting: 0, status.BridgeRefused: 0, status.BridgeFailing: 0, status.BridgeLeaving: 0,
	}
	var pairs, large, overflowed int
	for _, host := range hosts {
		for _, problem := range host.Problems {
			problems[problem.Code]++
		}
		for _, bridge := range host.Bridges {
			bridges[bridge.State]++
			pairs, large = pairs+bridge.Pairs, large+bridge.LargePairs
			for _, guest := range bridge.Guests {
				if guest.Overflowed {
					overflowed++
				}
				if guest.UntrackedPackets > 0 {
					counter(untrackedMetric, guest.UntrackedPackets, host.Name, guest.Port, guest.VM)
				}
				if guest.UnparsedPackets > 0 {
					counter(unparsedMetric, guest.UnparsedPackets, host.Name, guest.Port, guest.VM)
				}
			}
		}
	}
	gauge(ownedHostsMetric, len(hosts))
	gauge(pairsMetric, pairs-large, "small")
	gauge(pairsMetric, large, "large")
	gauge(overflowedMetric, overflowed)
	for state, count := range bridges {
		gauge(bridgesMetric, count, string(state))
	}
	for code, count := range problems {
		gauge(problemsMetric, count, code)
	}
}
