package sip

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/internal/sipstack"
)

// metrics have labels from short lists of ours, so that no peer can add a series.
type metrics struct {
	responses *prometheus.CounterVec
	uploads   *prometheus.CounterVec
	panics    prometheus.Counter
	all       []prometheus.Collector
	registry  prometheus.Registerer
}

func newMetrics(f *Function) *metrics {
	opts := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "mediaproxy", Subsystem: "sip", Name: name, Help: help}
	}
	gauge := func(name, help string, read func() int) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts(opts(name, help)), func() float64 { return float64(read()) })
	}
	m := &metrics{
		responses: prometheus.NewCounterVec(opts("responses_total", "Final SIP responses, sent or received. A time-out counts as a 408 received."),
			[]string{"direction", "method", "code"}),
		uploads: prometheus.NewCounterVec(opts("key_uploads_total", "Client-server keys that were accepted, refused or limited."), []string{"result"}),
		panics:  prometheus.NewCounter(opts("panics_total", "Panics that ended one SIP request or call.")),
	}
	m.all = []prometheus.Collector{
		m.responses, m.uploads, m.panics,
		gauge("registrations", "Registered contacts.", f.locations.size),
		gauge("clients", "Clients that are logged in, or affiliated through another server.", f.clients.size),
		gauge("calls", "Calls that SIP controls.", f.calls.size),
		gauge("sessions", "Pre-established sessions that SIP controls.", f.preSessions.size),
		gauge("subscriptions", "Subscriptions, ours to other servers included.", f.subscriptions.size),
		gauge("aliases", "Activations of functional aliases, in any state.", f.activations.size),
		gauge("connections", "SIP connections over TCP and TLS.", func() int { return f.stack.Connections() }),
		gauge("transactions", "SIP transactions that are remembered.", func() int { return f.stack.Transactions() }),
	}
	return m
}

func (m *metrics) register(registry prometheus.Registerer) error {
	if m.registry = registry; registry == nil {
		return nil
	}
	for i, c := range m.all {
		if err := registry.Register(c); err != nil {
			m.all = m.all[:i]
			return fmt.Errorf("register the SIP metrics: %w", err)
		}
	}
	return nil
}

func (m *metrics) unregister() {
	if m.registry != nil {
		for _, c := range m.all {
			m.registry.Unregister(c)
		}
	}
}

var countedMethods = strings.Split(methods+", MESSAGE", ", ")

func (m *metrics) count(sent bool, method string, status int) {
	direction, code := "received", strconv.Itoa(status)
	if sent {
		direction = "sent"
	}
	if !slices.Contains(countedMethods, method) {
		method = "other"
	}
	if !sipstack.Known(status) {
		code = code[:1] + "xx"
	}
	m.responses.WithLabelValues(direction, method, code).Inc()
}
