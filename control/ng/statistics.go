package ng

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
)

// result is how a request ended.
type result int

const (
	resultOK result = iota
	resultError
	resultLoadLimit
	resultRepeat // answered from the cache
	results
)

var resultNames = [results]string{"ok", "error", "load_limit", "repeat"}

// Why a datagram got no reply.
const (
	ignoredStranger = iota
	ignoredNoCookie
	ignoredReasons
)

var ignoredNames = [ignoredReasons]string{"not_allowed", "no_cookie"}

// counts are guarded by the Server's lock.
type counts struct {
	requests [len(commands)][results]uint64
	ignored  [ignoredReasons]uint64
	// sample is the plane's counts at the last statistics command, for rates.
	sample sample
}

type sample struct {
	at             time.Time
	packets, drops uint64
}

func sampleOf(status control.Status) sample {
	s := sample{at: time.Now(), packets: status.Packets.Kernel + status.Packets.User}
	for _, n := range status.Drops {
		s.drops += n
	}
	return s
}

func (s *Server) statistics(_ *request, w *reply) error {
	status, err := s.media.Status(s.ctx)
	if err != nil {
		return err
	}
	last, now := s.counts.sample, sampleOf(status)
	s.counts.sample = now
	count := func(key string, n uint64) { w.key(key).number(int64(n)) }
	rate := func(key string, from, to uint64) {
		count(key, uint64(float64(to-min(from, to))/max(now.at.Sub(last.at).Seconds(), 1e-3)))
	}
	w.key("statistics").dict(func() {
		w.key("currentstatistics").dict(func() {
			count("sessionsown", uint64(status.Calls))
			count("sessionsforeign", 0)
			count("sessionstotal", uint64(status.Calls))
			count("transcodedmedia", 0)
			rate("packetrate", last.packets, now.packets)
			rate("errorrate", last.drops, now.drops)
		})
		w.key("totalstatistics").dict(func() {
			w.key("uptime").text(strconv.Itoa(int(time.Since(s.started).Seconds())))
			count("managedsessions", status.Totals.Calls)
			count("rejectedsessions", status.Totals.Refused)
			count("timeoutsessions", status.Totals.Ended["idle"])
			count("offertimeoutsessions", status.Totals.Ended["unanswered"])
			count("regularterminatedsessions", status.Totals.Ended["deleted"])
			count("relayedpackets", now.packets)
			count("relayedpacketerrors", now.drops)
		})
		w.key("controlstatistics").dict(func() {
			for i, c := range commands {
				if n := s.counts.requests[i]; c.statistic != "" {
					count("total"+c.statistic+"count", n[resultOK]+n[resultError]+n[resultLoadLimit])
				}
			}
		})
	})
	return nil
}

var (
	requestsMetric = prometheus.NewDesc("mediaproxy_ng_requests_total",
		"ng requests, by command and result. A repeat is answered from the reply cache.", []string{"command", "result"}, nil)
	ignoredMetric = prometheus.NewDesc("mediaproxy_ng_ignored_total",
		"Datagrams at the ng port that got no reply.", []string{"reason"}, nil)
	callsMetric = prometheus.NewDesc("mediaproxy_ng_calls",
		"Call-IDs known over ng, those in their delete delay included.", nil, nil)
)

// collector shows a Server's counts to Prometheus.
type collector struct{ *Server }

func (collector) Describe(out chan<- *prometheus.Desc) {
	out <- requestsMetric
	out <- ignoredMetric
	out <- callsMetric
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	c.mu.Lock()
	counts, calls := c.counts, len(c.calls)
	c.mu.Unlock()
	for i, byResult := range counts.requests {
		for r, n := range byResult {
			out <- prometheus.MustNewConstMetric(requestsMetric, prometheus.CounterValue, float64(n), commands[i].name, resultNames[r])
		}
	}
	for reason, n := range counts.ignored {
		out <- prometheus.MustNewConstMetric(ignoredMetric, prometheus.CounterValue, float64(n), ignoredNames[reason])
	}
	out <- prometheus.MustNewConstMetric(callsMetric, prometheus.GaugeValue, float64(calls))
}
