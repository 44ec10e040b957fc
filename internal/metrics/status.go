package metrics

import (
	"context"
	"maps"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
)

// Source is the part of control.API that metrics are read from.
type Source interface {
	Status(context.Context) (control.Status, error)
}

// statusCollector asks for the status at each scrape, so calls pay nothing in between.
type statusCollector struct {
	mu     sync.RWMutex
	source Source // nil while there is no media plane
}

func (c *statusCollector) set(source Source) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.source = source
}

// Describe describes nothing, since what there is to collect comes and goes.
func (*statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c *statusCollector) Collect(metrics chan<- prometheus.Metric) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	out := sink(metrics)
	out.flag("ready", "1 while the proxy serves calls, and 0 while it starts or stands by.", c.source != nil)
	if c.source == nil {
		return
	}
	s, err := c.source.Status(context.Background())
	if err != nil {
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	out.flag("draining", "1 while new calls and sessions are refused.", s.Draining)
	out.flag("store_failing", "1 while state is not being stored.", s.Trouble != "")
	out.family("fastpath_info", "Always 1. Its label names the active path.", prometheus.GaugeValue, "path", map[string]uint64{s.FastPath: 1})

	out.gauge("calls", "Calls.", s.Calls)
	out.gauge("legs", "Legs, with pre-established sessions.", s.Legs)
	out.gauge("max_legs", "Most legs at once.", s.MaxLegs)
	out.gauge("sessions", "Pre-established sessions.", s.Sessions)
	out.gauge("ports", "Media ports that are bound.", s.Ports)
	out.gauge("free_ports", "Ports of the range that are not bound, over all interfaces.", s.FreePorts)
	out.gauge("routes", "Routes that media may take.", s.Routes)
	out.gauge("kernel_routes", "Routes that the kernel has too.", s.KernelRoutes)

	out.counter("calls_started_total", "Calls created.", s.Totals.Calls)
	out.counter("refused_requests_total", "Requests that met a limit or a drain.", s.Totals.Refused)
	out.counter("talk_bursts_total", "Talk bursts.", s.Totals.Bursts)
	// A series that begins above zero hides its first rise.
	ended := map[string]uint64{"deleted": 0, "unanswered": 0, "idle": 0, "failed": 0}
	maps.Copy(ended, s.Totals.Ended)
	out.family("calls_ended_total", "Calls ended, by reason.", prometheus.CounterValue, "reason", ended)
	out.family("packets_total", "Copies of media sent, by path.", prometheus.CounterValue, "path",
		map[string]uint64{"kernel": s.Packets.Kernel, "user": s.Packets.User})
	out.family("drops_total", "Packets that went no further, by reason.", prometheus.CounterValue, "reason", s.Drops)
}

type sink chan<- prometheus.Metric

func (s sink) one(name, help string, kind prometheus.ValueType, value float64) {
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc(prefix+name, help, nil, nil), kind, value)
}

func (s sink) gauge(name, help string, n int) { s.one(name, help, prometheus.GaugeValue, float64(n)) }

func (s sink) counter(name, help string, n uint64) {
	s.one(name, help, prometheus.CounterValue, float64(n))
}

func (s sink) flag(name, help string, set bool) {
	n := 0
	if set {
		n = 1
	}
	s.gauge(name, help, n)
}

func (s sink) family(name, help string, kind prometheus.ValueType, label string, values map[string]uint64) {
	desc := prometheus.NewDesc(prefix+name, help, []string{label}, nil)
	for key, n := range values {
		s <- prometheus.MustNewConstMetric(desc, kind, float64(n), key)
	}
}
