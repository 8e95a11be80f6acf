// Package metrics serves a node's figures to Prometheus, and its health. It imports
// nothing of runm's.
package metrics

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Totals only grow, while a daemon runs.
type Totals struct {
	Faults, CacheHits                       uint64
	FetchedBytes, ServedBytes, EvictedBytes uint64
	RDMAReads, Failovers                    uint64
}

// Add adds others to t.
func (t *Totals) Add(o Totals) {
	*t = Totals{
		t.Faults + o.Faults, t.CacheHits + o.CacheHits,
		t.FetchedBytes + o.FetchedBytes, t.ServedBytes + o.ServedBytes, t.EvictedBytes + o.EvictedBytes,
		t.RDMAReads + o.RDMAReads, t.Failovers + o.Failovers,
	}
}

// Figures are a node at one moment.
type Figures struct {
	Totals
	// Seeds and StoreBytes are by role.
	Seeds, StoreBytes   map[string]uint64
	CacheBudget         uint64
	Children            int
	Killed              uint64
	PoolReady, PoolSize int
	ShortOfReplicas     int
}

// Health is whether a node should be given work. It can fork without etcd.
type Health struct {
	Status string `json:"status"`         // ready or draining
	Etcd   string `json:"etcd,omitempty"` // up or down
}

// Metrics is a node's.
type Metrics struct {
	// Forks and Prepares are timed by the node.
	Forks, Prepares Operation
	figures         func() Figures
}

// Operation is one kind of request.
type Operation struct {
	seconds  prometheus.Histogram
	failures prometheus.Counter
}

// Note counts one that has just ended.
func (o Operation) Note(began time.Time, err error) {
	if err != nil {
		o.failures.Inc()
	} else {
		o.seconds.Observe(time.Since(began).Seconds())
	}
}

func newOperation(name, help string) Operation {
	return Operation{
		prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "runm_" + name + "_duration_seconds", Help: help, Buckets: prometheus.ExponentialBuckets(0.0005, 2, 16),
		}),
		prometheus.NewCounter(prometheus.CounterOpts{Name: "runm_" + name + "_failures_total", Help: "Those that failed."}),
	}
}

// New returns metrics that call figures at each scrape.
func New(figures func() Figures) *Metrics {
	return &Metrics{
		Forks:    newOperation("fork", "From the request for a child until it can run."),
		Prepares: newOperation("prepare", "From the request for a seed until its ref."),
		figures:  figures,
	}
}

// Describe implements prometheus.Collector.
func (m *Metrics) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(m, out) }

// Collect implements prometheus.Collector.
func (m *Metrics) Collect(out chan<- prometheus.Metric) {
	for _, o := range []Operation{m.Forks, m.Prepares} {
		out <- o.seconds
		out <- o.failures
	}
	f := m.figures()
	emit := func(kind prometheus.ValueType, name, help string, value uint64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("runm_"+name, help, nil, labels), kind, float64(value))
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
	emit(counter, "faults_total", "Children's page faults.", f.Faults, nil)
	emit(counter, "cache_hits_total", "Faults that did not wait for a page to reach the store.", f.CacheHits, nil)
	emit(counter, "fetched_bytes_total", "Pages read from other nodes.", f.FetchedBytes, nil)
	emit(counter, "served_bytes_total", "Pages and descriptors sent to other nodes over TCP.", f.ServedBytes, nil)
	emit(counter, "evicted_bytes_total", "Pages dropped from the cache.", f.EvictedBytes, nil)
	emit(counter, "rdma_reads_total", "One-sided reads.", f.RDMAReads, nil)
	emit(counter, "failovers_total", "Reads that a source failed, and that were tried again.", f.Failovers, nil)
	emit(counter, "children_killed_total", "Children that the node killed, for want of a page.", f.Killed, nil)
	for _, role := range []string{"origin", "replica", "cache"} {
		emit(gauge, "seeds", "Seeds on the node.", f.Seeds[role], prometheus.Labels{"role": role})
		emit(gauge, "store_bytes", "Their pages on the node.", f.StoreBytes[role], prometheus.Labels{"role": role})
	}
	emit(gauge, "seeds_short_of_replicas", "Seeds kept here that have fewer keepers than was asked.", uint64(f.ShortOfReplicas), nil)
	emit(gauge, "cache_budget_bytes", "What the stores of the role cache may take.", f.CacheBudget, nil)
	emit(gauge, "children", "Children on the node.", uint64(f.Children), nil)
	emit(gauge, "pool_ready", "Shells that are ready.", uint64(f.PoolReady), nil)
	emit(gauge, "pool_size", "Shells that the pool keeps.", uint64(f.PoolSize), nil)
}

// Server returns a server of /metrics and /healthz.
func (m *Metrics) Server(health func() Health) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		h := health()
		w.Header().Set("Content-Type", "application/json")
		if h.Status != "ready" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_ = json.NewEncoder(w).Encode(h) // The client may have gone.
	})
	return &http.Server{
		Handler: mux, ConnState: new(connections).note, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute,
	}
}
