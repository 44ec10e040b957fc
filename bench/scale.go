package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

var (
	legCount     = metric{"legs", "legs", plain}
	portCount    = metric{"ports", "ports", plain}
	socketCount  = metric{"sockets", "sockets", plain}
	liveBytes    = metric{"live-B/leg", "live B", plain}
	heapBytes    = metric{"heap-B/leg", "heap", plain}
	mapBytes     = metric{"maps-B/leg", "maps", plain}
	sdpBytes     = metric{"sdp-B/leg", "+ SDP", plain}
	rssBytes     = metric{"rss-B/leg", "RSS", plain}
	fillRate     = metric{"fill-legs/s", "fill legs/s", plain}
	ofSmallest   = metric{"x-smallest", "× smallest", plain}
	ofEmpty      = metric{"x-empty", "× empty", plain}
	ofEmptyMuxed = metric{"multiplexed-x-empty", "× empty", plain}
	accessInGC   = metric{"access-in-collection-max-us", "longest in GC", worstCase}
)

// footprint is what the system says that a relay holds.
type footprint struct {
	ports, sockets int
	rss, maps      uint64 // bytes
	files          int    // the most that it may open
}

// spareLegs is room for the probe's group and for a batch of set-ups.
const spareLegs = 2*setUpBatch + 100

func scaleName(legs int, r relay) string { return fmt.Sprintf("scale/%d/%s", legs, r) }

func (b *lab) scaleSuite() suite {
	l := b.load
	s := suite{
		name: "scale",
		about: []string{
			fmt.Sprintf("Scale: legs held, with %d streams active. Bytes are for each leg, with the empty process included;", l.streams),
			"live is the heap after a collection and the kernel's maps, and the SDP that is kept comes on top.",
		},
		columns: []metric{
			packetCost, rssBytes, legCount, portCount, socketCount, liveBytes, heapBytes, mapBytes, sdpBytes, fillRate, ofSmallest, lossPercent, byGoPercent,
			plainCalls, ofEmpty, sharedCalls, ofEmptyMuxed, accessMedian, accessP99, accessCount, echoP99, accessInGC,
		},
		charts: []chart{
			{file: "scale-ports", title: "Media ports", x: legCount, y: portCount, label: "ports"},
			{file: "scale-memory", title: "Live memory for each leg, without SDP", x: legCount, y: liveBytes, label: "bytes"},
			{file: "scale-rss", title: "Resident memory for each leg", x: legCount, y: rssBytes, label: "bytes"},
			{file: "scale-cost", title: "CPU time for each packet", x: legCount, y: packetCost, label: "ns"},
			{file: "scale-setup", title: "Calls set up by one sequential client", x: legCount, y: plainCalls, label: "calls/s"},
		},
	}
	for _, r := range []relay{byTC, byGo, byRTPEngine} {
		for i, legs := range l.legs {
			// rtpengine has two ports for each leg, and the largest fill takes minutes.
			if r == byRTPEngine && i > 1 || r == byGo && i == len(l.legs)-1 {
				break
			}
			row := row{name: scaleName(legs, r), relay: r, inside: true, quick: i == 0 && r != byGo || i == 1 && r == byTC, once: i > 0}
			if i > 0 {
				row.ratios = []ratio{{ofSmallest, packetCost, scaleName(l.legs[0], r)}}
			}
			row.ratios = append(row.ratios, ratio{ofEmpty, plainCalls, "setup/" + string(r)}, ratio{ofEmptyMuxed, sharedCalls, "setup/" + string(r)})
			row.measure = b.measuring(plan{relay: r, copies: 1, legs: legs + spareLegs}, func(ctx context.Context, t *trial, s *sample) error {
				if row.once { // it has the time of several rounds instead
					return b.measureScale(ctx, t, s, legs, min(maxDuration, b.Duration*time.Duration(b.Rounds)))
				}
				return b.measureScale(ctx, t, s, legs, b.Duration)
			})
			s.rows = append(s.rows, row)
		}
	}
	return s
}

func (b *lab) measureScale(ctx context.Context, t *trial, s *sample, legs int, d time.Duration) error {
	legs, err := t.legLimit(s, legs)
	if err != nil {
		return err
	}
	if idle := legs - b.load.streams; idle > 0 {
		start := time.Now()
		if err := t.fill(ctx, idle, b.load.listeners); err != nil {
			return fmt.Errorf("fill with %d legs: %w", legs, err)
		}
		s.set(fillRate, float64(idle)/time.Since(start).Seconds())
	}
	streams, err := t.relayedStreams(ctx, b.load.streams, portsOf(t.relay), up|down)
	if err != nil {
		return err
	}
	if err := t.weigh(ctx, s, legs); err != nil {
		return err
	}
	if err := t.measureCost(ctx, s, streams, portsOf(t.relay), d); err != nil {
		return err
	}
	if t.api == nil { // rtpengine has no files to spare for the ports of floor control
		return b.measureSetUps(ctx, t, s, dedicated)
	}
	if err := t.measureAccess(ctx, s, speech(streams, 2*d), b.load.listeners); err != nil {
		return err
	}
	return b.measureSetUps(ctx, t, s, dedicated, shared)
}

// legLimit lowers a number of legs to what rtpengine can open sockets for.
func (t *trial) legLimit(s *sample, legs int) (int, error) {
	f, err := t.inside.footprint()
	if limit := (f.files/2 - spareLegs) &^ 1; err == nil && t.engine != nil && limit < legs {
		s.note("it holds %d legs: each takes two sockets, and it may open %d files", limit, f.files)
		return limit, nil
	}
	return legs, err
}

// weigh reads the resident size first, which a forced collection might lower.
func (t *trial) weigh(ctx context.Context, s *sample, legs int) error {
	f, err := t.inside.footprint()
	if err != nil {
		return err
	}
	each := func(m metric, bytes uint64) { s.set(m, float64(bytes)/float64(legs)) }
	s.set(legCount, float64(legs))
	s.set(portCount, float64(f.ports))
	s.set(socketCount, float64(f.sockets))
	if each(rssBytes, f.rss); t.api == nil {
		return nil
	}
	status, statusErr := t.api.Status(ctx)
	memory, memoryErr := t.api.Memory(ctx)
	if err := errors.Join(statusErr, memoryErr); err != nil {
		return err
	}
	if status.Legs != legs {
		return fmt.Errorf("the proxy holds %d legs, not %d", status.Legs, legs)
	}
	each(liveBytes, memory.Heap-memory.SDP+f.maps)
	each(heapBytes, memory.Heap-memory.SDP)
	each(mapBytes, f.maps)
	each(sdpBytes, memory.SDP)
	return nil
}

// measureAccess times floor requests while the streams talk, and then during a
// collection, which the short time after the last would seldom meet.
func (t *trial) measureAccess(ctx context.Context, s *sample, load schedule, listeners int) error {
	prober, err := t.newTalker(ctx, listeners)
	if err != nil {
		return err
	}
	echo, stopEcho, err := t.inside.echo()
	if err != nil {
		return err
	}
	defer stopEcho()
	probeDuring := func(echo netip.AddrPort, work func() error) (access, echoes trips, err error) {
		working, done := context.WithCancel(ctx)
		workErr := make(chan error, 1)
		go func() {
			workErr <- work()
			done()
		}()
		access, echoes, err = prober.probe(working, echo)
		return access, echoes, errors.Join(err, <-workErr)
	}
	if err := t.inside.moderate(false); err != nil { // it alone would hold a request for up to a millisecond
		return err
	}
	access, echoes, err := probeDuring(echo, func() error {
		_, err := t.offer(ctx, &load)
		return err
	})
	if err != nil {
		return err
	}
	s.setAccess(access, echoes)
	access, _, err = probeDuring(netip.AddrPort{}, func() error {
		_, err := t.api.Memory(ctx)
		return err
	})
	s.setPercentile(accessInGC, access.times, 1000)
	return err
}

// fill adds legs that say nothing: groups to the proxy, and calls to rtpengine.
func (t *trial) fill(ctx context.Context, legs, groupSize int) error {
	if t.engine != nil {
		_, err := t.relayedStreams(ctx, legs, dedicated, up|down)
		return err
	}
	return pipeline(ctx, t.host, t.api, func(yield func(request) bool) {
		for ; legs > 0; legs -= groupSize {
			call, members := t.newCall(), min(legs, groupSize)
			if !yield(putCall(call, groupSettings(call, members))) {
				return
			}
			for i := range members {
				audio, channel := t.newPeer(false)
				if !yield(postOffer(call, memberLeg(i), sdpOf(t.member(audio, channel, shared)))) {
					return
				}
			}
		}
	})
}
