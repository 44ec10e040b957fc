// Package metrics describes a proxy to Prometheus. No label names a call, a leg
// or a user, so the number of series does not grow with the traffic.
package metrics

import (
	"log/slog"
	"net/http"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"mediaproxy/control"
)

const prefix = "mediaproxy_"

// Process says what the metrics know of the process around them.
type Process struct {
	Version         string
	HTTPConnections func() int
	DroppedLogLines func() uint64
	Log             *slog.Logger
}

// Metrics last as long as the process, while media planes may come and go.
type Metrics struct {
	http.Handler // serves them

	frontEnds atomic.Pointer[prometheus.Registry]
	status    statusCollector

	floorAccess  *prometheus.HistogramVec
	loss, jitter prometheus.Histogram
}

// New returns the metrics of a process that has no media plane yet.
func New(p Process) *Metrics {
	m, own := new(Metrics), prometheus.NewRegistry()
	m.frontEnds.Store(prometheus.NewRegistry())
	own.MustRegister(&m.status, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	add := promauto.With(own)
	add.NewGauge(prometheus.GaugeOpts{
		Name: prefix + "build_info", Help: "Always 1. Its labels name the build.",
		ConstLabels: prometheus.Labels{"version": p.Version, "goversion": runtime.Version()},
	}).Set(1)
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + "http_connections", Help: "Open connections to the HTTP listener."},
		func() float64 { return float64(p.HTTPConnections()) })
	add.NewCounterFunc(prometheus.CounterOpts{Name: prefix + "log_dropped_lines_total", Help: "Log lines dropped because their reader was too slow."},
		func() float64 { return float64(p.DroppedLogLines()) })

	m.floorAccess = add.NewHistogramVec(prometheus.HistogramOpts{
		Name: prefix + "floor_access_seconds", Help: "Time from reading a Floor Request to sending its Floor Granted, unless it was queued.",
		Buckets: []float64{25e-6, 50e-6, 100e-6, 250e-6, 500e-6, .001, .0025, .005, .01, .025, .05, .1, .3, 1},
	}, []string{"role"})
	for _, role := range []control.Role{control.Participating, control.Controlling, control.NonControlling} {
		m.floorAccess.WithLabelValues(string(role)) // a series that begins above zero hides its first rise
	}
	m.loss = add.NewHistogram(prometheus.HistogramOpts{
		Name: prefix + "rtcp_loss_ratio", Help: "Share of packets lost, in each RTCP report from a peer.",
		Buckets: []float64{0, .005, .01, .02, .05, .1, .2, .5},
	})
	m.jitter = add.NewHistogram(prometheus.HistogramOpts{
		Name: prefix + "rtcp_jitter_seconds", Help: "Interarrival jitter, in each RTCP report from a peer.",
		Buckets: []float64{.001, .002, .005, .01, .02, .03, .05, .1, .2, .5},
	})

	frontEnds := prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return m.frontEnds.Load().Gather() })
	m.Handler = promhttp.HandlerFor(prometheus.Gatherers{own, frontEnds}, promhttp.HandlerOpts{
		ErrorLog: slog.NewLogLogger(p.Log.Handler(), slog.LevelError), ErrorHandling: promhttp.ContinueOnError,
	})
	return m
}

// FrontEnds returns a registry for the front ends of a new media plane. It
// replaces the one before.
func (m *Metrics) FrontEnds() prometheus.Registerer {
	registry := prometheus.NewRegistry()
	m.frontEnds.Store(registry)
	return registry
}

// Watch reports on a media plane until stop. After that, neither it nor its
// front ends are asked again.
func (m *Metrics) Watch(source Source) (stop func()) {
	m.status.set(source)
	return func() {
		m.status.set(nil)
		m.FrontEnds()
	}
}

// FloorAccess implements plane.Observer.
func (m *Metrics) FloorAccess(role control.Role, took time.Duration) {
	m.floorAccess.WithLabelValues(string(role)).Observe(took.Seconds())
}

// Reception implements plane.Observer.
func (m *Metrics) Reception(fractionLost float64, jitter time.Duration) {
	m.loss.Observe(fractionLost)
	m.jitter.Observe(jitter.Seconds())
}
