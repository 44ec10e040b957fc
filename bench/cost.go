package bench

import (
	"context"
	"fmt"
	"slices"
	"time"
)

var (
	packetCost  = metric{"ns/packet", "ns", withRange}
	ofRTPEngine = metric{"x-rtpengine", "of rtpengine's", asFraction}
	ofBare      = metric{"x-bare", "× bare", plain}
	packetRate  = metric{"packets/s", "packets/s", plain}
	corePercent = metric{"core-%", "core %", worstCase}
	groupSize   = metric{"listeners", "listeners", plain}
)

const baseline = "relay/rtpengine"

func (b *lab) relaySuite() suite {
	s := suite{
		name: "relay",
		about: []string{
			fmt.Sprintf("Relay: %d streams, each to one listener.", b.load.streams),
		},
		aboutInside: "CPU time for each delivered packet, kernel work included. Arrivals are gathered each millisecond, but not in the even rows.",
		columns:     []metric{packetCost, lossPercent, ofRTPEngine, ofBare, packetRate, delayMedian, delayP99, delayP999, byGoPercent},
		charts:      []chart{{file: "relay", title: "CPU time for each relayed packet", y: packetCost, label: "ns"}},
	}
	add := func(arrivals string, r relay, p ports, quick bool) {
		even := arrivals == "even"
		row := row{name: rowName(arrivals, r, p), relay: r, quick: quick, inside: even}
		if r != byRTPEngine {
			row.ratios = []ratio{{ofRTPEngine, packetCost, arrivals + "/rtpengine"}}
		}
		if !even && slices.Contains(b.paths(), r) {
			row.ratios = append(row.ratios, ratio{ofBare, packetCost, rowName(arrivals, r.bare(), shared)})
		}
		row.measure = b.measuring(plan{relay: r, even: even, copies: 1}, func(ctx context.Context, t *trial, s *sample) error {
			streams, err := t.relayedStreams(ctx, b.load.streams, p, up, down)
			if err != nil {
				return err
			}
			return t.measureCost(ctx, s, streams, p, b.Duration)
		})
		s.rows = append(s.rows, row)
	}
	for _, r := range b.paths() {
		add("relay", r, shared, true)
		add("relay", r, dedicated, r != byGo)
		if r != byTarget {
			add("relay", r.bare(), shared, true)
		}
		if r == byTC || r == byTarget { // among the rows that are compared with it
			add("relay", byRTPEngine, dedicated, true)
		}
	}
	for _, r := range b.paths() {
		add("even", r, shared, false)
	}
	add("even", byRTPEngine, dedicated, false)
	return s
}

func rowName(prefix string, r relay, p ports) string {
	if p == dedicated && r != byRTPEngine {
		return prefix + "/" + string(r) + "-dedicated"
	}
	return prefix + "/" + string(r)
}

// portsOf returns the ports that a relay is best at.
func portsOf(r relay) ports { return r == byRTPEngine }

func (b *lab) fanOutSuite() suite {
	l := b.load
	s := suite{
		name:        "fanout",
		about:       []string{"Fan-out: groups with one talker each."},
		aboutInside: "CPU time for each delivered copy, against " + baseline + ".",
		columns:     []metric{packetCost, lossPercent, ofRTPEngine, ofBare, groupSize, packetRate, corePercent, delayMedian, delayP99, delayP999, byGoPercent},
		charts: []chart{{
			file: "fanout", title: "CPU time for each copy", x: groupSize, y: packetCost, label: "ns",
			rows: `^fanout/\d+/(tc|go|bare-tc|bare-go|rtpengine)$`,
		}},
	}
	add := func(prefix string, listeners, audience int, r relay, p ports, quick bool) {
		row := row{name: rowName(prefix, r, p), relay: r, quick: quick, once: listeners != l.listeners, inside: listeners >= poolSize || audience > l.audience}
		if row.ratios = []ratio{{ofRTPEngine, packetCost, baseline}}; r == byTC || r == byGo {
			row.ratios = append(row.ratios, ratio{ofBare, packetCost, rowName(prefix, r.bare(), shared)})
		}
		row.measure = b.measuring(plan{relay: r, copies: listeners}, func(ctx context.Context, t *trial, s *sample) error {
			streams, err := t.groupStreams(ctx, max(1, (audience+listeners/2)/listeners), listeners, p)
			if err != nil {
				return err
			}
			s.set(groupSize, float64(listeners))
			return t.measureCost(ctx, s, streams, p, b.Duration)
		})
		s.rows = append(s.rows, row)
	}
	for _, size := range slices.Sorted(slices.Values(append([]int{l.listeners}, l.sizes...))) {
		prefix, usual := fmt.Sprint("fanout/", size), size == l.listeners
		for _, r := range b.paths() {
			if usual || r != byXDP { // XDP leaves the copying to TC
				add(prefix, size, l.audience, r, shared, usual && r != byXDP)
			}
			if usual && r != byXDP {
				add(prefix, size, l.audience, r, dedicated, false)
			}
			if r == byTC || r == byGo {
				add(prefix, size, l.audience, r.bare(), shared, false)
			}
		}
		if usual {
			add(prefix, size, l.audience, byRTPEngine, dedicated, false)
		}
	}
	if b.Target == "" {
		add(crowdPrefix(l), l.listeners, l.crowd, byTC, shared, true)
		add(crowdPrefix(l), l.listeners, l.crowd, byBareTC, shared, false)
	}
	return s
}

func crowdPrefix(l load) string { return fmt.Sprintf("fanout/%d-peak", l.listeners) }

// measureCost has the streams talk. From inside it takes the cost, and nothing
// that would add to it; from outside there is only the delay to take.
func (t *trial) measureCost(ctx context.Context, s *sample, streams []*stream, p ports, d time.Duration) (err error) {
	var watch stopwatch
	if t.inside == nil {
		if watch, err = t.newStopwatch(ctx, p); err != nil {
			return err
		}
	}
	if err := t.warm(ctx, streams); err != nil {
		return err
	}
	var y tally
	var delays timings
	if t.inside != nil {
		y, err = t.carry(ctx, speech(streams, d))
	} else {
		y, delays, err = t.carryTimed(ctx, speech(streams, d), watch)
	}
	if err != nil {
		return err
	}
	if err := y.record(s, t.relay); err != nil {
		return err
	}
	s.set(packetRate, float64(y.delivered)/d.Seconds())
	if s.setDelays(delays); t.inside != nil {
		s.set(packetCost, float64(y.cpu)/float64(y.delivered))
		s.set(corePercent, 100*y.cpu.Seconds()/d.Seconds())
	}
	return t.verify(streams)
}
