package fleet

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/smallfirst/smallfirst/internal/status"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("smallfirst_"+name, help, labels, nil)
}

// No label holds the name of a host, VM or pair, so the number of series does not grow with the fleet.
var (
	storeUpMetric     = describe("store_up", "Whether etcd answered this controller's last probe.")
	revisionMetric    = describe("revision", "The fleet's newest revision that this controller knows.")
	vmsMetric         = describe("vms", "VMs in the inventory.")
	overridesMetric   = describe("overrides", "Overrides in effect.")
	controllersMetric = describe("controllers", "Live controllers in the fleet.")
	fleetHostsMetric  = describe("fleet_hosts", "Hosts of the whole fleet, by their state in the rollout of the newest revision.", "state")
	ownedHostsMetric  = describe("owned_hosts", "Hosts that this controller owns.")
	stealsMetric      = describe("host_takeovers_total", "Times that this controller has taken a host from another.")
	bridgesMetric     = describe("bridges", "Enrolled bridges of this controller's hosts, by state.", "state")
	problemsMetric    = describe("host_problems", "Problems of this controller's hosts, by code.", "code")
	pairsMetric       = describe("pairs", "Pairs on this controller's hosts, by class.", "class")
	overflowedMetric  = describe("overflowed_guests", "Guests on this controller's hosts that have more destinations than they may have pairs.")
)

// Describe implements prometheus.Collector.
func (n *Node) Describe(descriptions chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		storeUpMetric, revisionMetric, vmsMetric, overridesMetric, controllersMetric, fleetHostsMetric,
		ownedHostsMetric, stealsMetric, bridgesMetric, problemsMetric, pairsMetric, overflowedMetric,
	} {
		descriptions <- d
	}
}

// Collect implements prometheus.Collector. It asks neither etcd nor any host.
func (n *Node) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, value int, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
	}
	metrics <- prometheus.MustNewConstMetric(stealsMetric, prometheus.CounterValue, float64(n.steals.Load()))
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
