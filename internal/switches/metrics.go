package switches

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/smallfirst/smallfirst/internal/status"
)

func switchesMetric() *prometheus.Desc {
	return prometheus.NewDesc("smallfirst_switches", "Physical switches of the whole fleet, by state.", []string{"state"}, nil)
}

// Describe implements prometheus.Collector.
func (m *Manager) Describe(descriptions chan<- *prometheus.Desc) { descriptions <- switchesMetric() }

// Collect implements prometheus.Collector. It asks neither etcd nor any switch.
func (m *Manager) Collect(metrics chan<- prometheus.Metric) {
	counts := map[status.SwitchState]int{status.SwitchPending: 0, status.SwitchApplied: 0, status.SwitchDrifted: 0, status.SwitchFailed: 0, status.SwitchManual: 0}
	for _, s := range m.describeAll() {
		counts[s.State]++
	}
	for state, n := range counts {
		metrics <- prometheus.MustNewConstMetric(switchesMetric(), prometheus.GaugeValue, float64(n), string(state))
	}
}
