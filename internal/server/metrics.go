package server

import (
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/controller"
)

type metrics struct {
	registry  *prometheus.Registry
	requests  *prometheus.CounterVec
	durations *prometheus.HistogramVec
}

func newMetrics(fleet prometheus.Collector, stats func() controller.Stats) metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(fleet)
	factory := promauto.With(registry)
	factory.NewGauge(prometheus.GaugeOpts{
		Name: "smallfirst_build_info", Help: "Always 1; the label is the release.",
		ConstLabels: prometheus.Labels{"version": cli.Version()},
	}).Set(1)
	for _, counter := range []struct {
		name, help string
		read       func() uint64
	}{
		{"switch_events", "Packet headers and expired flows that switches reported.", func() uint64 { return stats().Events }},
		{"rechecks", "Re-checks of a pair's meter.", func() uint64 { return stats().Rechecks }},
		{"flow_changes", "Flows added or removed.", func() uint64 { return stats().FlowChanges }},
		{"meter_changes", "Meters added, changed or removed.", func() uint64 { return stats().MeterChanges }},
		{"surveys", "Times that all of a bridge's flows and meters were read.", func() uint64 { return stats().Surveys }},
		{"repairs", "Times that someone else had changed our flows or meters.", func() uint64 { return stats().Repairs }},
		{"openflow_errors", "Changes that a switch refused.", func() uint64 { return stats().OpenFlowErrors }},
		{"rejected_connections", "OVSDB and OpenFlow connections that were turned away.", func() uint64 { return stats().RejectedPeers }},
	} {
		factory.NewCounterFunc(prometheus.CounterOpts{Name: "smallfirst_" + counter.name + "_total", Help: counter.help},
			func() float64 { return float64(counter.read()) })
	}
	return metrics{
		registry: registry,
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "smallfirst_http_requests_total", Help: "Requests to the REST API.",
		}, []string{"route", "method", "code"}),
		durations: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "smallfirst_http_request_duration_seconds", Help: "Time taken to answer, with any wait for hosts.",
			Buckets: []float64{0.005, 0.025, 0.1, 0.25, 1, 5, 30},
		}, []string{"route", "method"}),
	}
}

func (m metrics) handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

func (m metrics) observe(route, method string, status int, took time.Duration) {
	m.requests.WithLabelValues(route, method, strconv.Itoa(status)).Inc()
	m.durations.WithLabelValues(route, method).Observe(took.Seconds())
}
