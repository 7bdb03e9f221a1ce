package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/smallfirst/smallfirst/internal/host/boost"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/zones"
)

// stalePass is how old the last pass may be in a healthy daemon.
const stalePass = 2 * time.Minute

type metrics struct {
	registry                         *prometheus.Registry
	settings                         *prometheus.GaugeVec
	changes                          prometheus.Counter
	conntrackEntries, conntrackLimit *prometheus.GaugeVec
	ovsdbConnected                   prometheus.Gauge
	lastPass                         atomic.Int64 // Unix time
}

func newMetrics(supervisor *boost.Supervisor) *metrics {
	m := &metrics{registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(prometheus.WrapRegistererWithPrefix("smallfirst_host_", m.registry))
	gauges := func(name, help, label string) *prometheus.GaugeVec {
		return factory.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
	}
	gauge := func(name, help string, read func() float64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read)
	}
	counter := func(name, help string, read func() float64) {
		factory.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, read)
	}

	m.settings = gauges("settings", "Settings by their state after the last pass.", "state")
	m.changes = factory.NewCounter(prometheus.CounterOpts{Name: "changes_total", Help: "Settings applied or restored."})
	m.ovsdbConnected = factory.NewGauge(prometheus.GaugeOpts{Name: "ovsdb_connected", Help: "1 if the last pass could read OVSDB, else 0."})
	m.conntrackEntries = gauges("conntrack_entries", "Entries in a conntrack table.", "datapath")
	m.conntrackLimit = gauges("conntrack_limit", "The most entries that a conntrack table takes.", "datapath")
	gauge("last_pass_timestamp_seconds", "When the settings were last checked.", func() float64 { return float64(m.lastPass.Load()) })
	gauge("boost_threads", "Threads that have a CPU budget.", func() float64 { return float64(supervisor.Stats().Threads) })
	gauge("boosted_threads", "Threads that are real-time now.", func() float64 { return float64(supervisor.Stats().Boosted) })
	counter("boost_promotions_total", "Times that a quiet thread was made real-time.", func() float64 { return float64(supervisor.Stats().Promotions) })
	counter("boost_demotions_total", "Times that a thread exceeded its budget.", func() float64 { return float64(supervisor.Stats().Demotions) })
	return m
}

func (m *metrics) recordPass(results []setting.Result) {
	counts := map[setting.State]float64{}
	for _, r := range results {
		counts[r.State]++
	}
	m.changes.Add(counts[setting.Applied] + counts[setting.Restored])
	counts[setting.InPlace] += counts[setting.Applied]
	for _, state := range []setting.State{setting.InPlace, setting.Unavailable, setting.Failed} {
		m.settings.WithLabelValues(string(state)).Set(counts[state])
	}
	m.lastPass.Store(time.Now().Unix())
}

func (m *metrics) recordOVSDB(connected bool) {
	value := 0.0
	if connected {
		value = 1
	}
	m.ovsdbConnected.Set(value)
}

func (m *metrics) recordConntrack(usage zones.Usage) {
	m.conntrackEntries.WithLabelValues(usage.Datapath).Set(float64(usage.Entries))
	m.conntrackLimit.WithLabelValues(usage.Datapath).Set(float64(usage.Limit))
}

func (m *metrics) serve(ctx context.Context, listener net.Listener) error {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if time.Since(time.Unix(m.lastPass.Load(), 0)) > stalePass {
			http.Error(w, "the settings have not been checked lately", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: 16 << 10}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving metrics: %w", err)
	}
	return nil
}
