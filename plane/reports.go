package plane

import (
	"hash/maphash"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// repeatTime is how long a report from a trunk is known again. The trunk may
// send one for each listener, and each listener wants one.
const repeatTime = 500 * time.Millisecond

var reportSeed = maphash.MakeSeed()

// reportState is what a leg's RTCP has told.
type reportState struct {
	latest   control.Report
	reported bool
	ownSSRC  floor.SSRC // of a talker whose speech is given another
	lastHash uint64
	lastAt   moment
	pace     pace
	rate     uint32 // of the speech's RTP clock
	rateOf   *session
}

// clockRate reads the SDP only when that has changed.
func (r *reportState) clockRate(l *leg) uint32 {
	if s := l.Agreed; r.rateOf != s {
		codec, _ := speechCodec(mustDescribe(s.answer(l)))
		r.rate, r.rateOf = codec.ClockRate(), s
	}
	return r.rate
}

// receiveSharedReport finds the legs that RTCP on a shared port is for. No rule
// of 3GPP covers this: a report goes by the announced SSRC that it is from or
// about, and a receiver's report also by its address, if that is one leg's.
func (w *work) receiveSharedReport(p *mux.Packet) {
	report, taken := compound(p.Data), false
	if framed, _ := report.framing(); !framed {
		w.out.Drop(mux.DropMalformed)
		return
	}
	w.forget()
	offer := func(t *change, l *leg) {
		if s := l.Agreed.find(forSpeech); s != nil && s.Shared && s.local().Addr() == p.Local.Addr() {
			if path := s.path(s.reports()); p.From == path.Learnt || p.From == path.Signalled {
				taken = true
				t.takeReport(l, s, p)
			}
		}
	}
	if seat := w.plane.seat(p.Local.Addr(), p.From, laneReports); seat.shared == 1 {
		l := w.plane.legs.get(seat.ids)
		w.onLeg(l, func(t *change) {
			if s := l.Agreed.find(forSpeech); !report.isSenderReport() || s != nil && s.ByAddress || l.knows(report.sender()) {
				offer(t, l)
			}
		})
	}
	if !taken {
		for _, l := range w.speakersOf(report.sender()) {
			w.onLeg(l, func(t *change) { offer(t, l) })
		}
	}
	for block := range report.blocks() {
		if taken {
			return
		}
		// Listeners at one address cannot be told apart, so the first stands for all.
		for _, l := range w.speakersOf(floor.SSRC(block.SSRC)) {
			w.onLeg(l, func(t *change) {
				if s := l.Agreed.find(forSpeech); s != nil {
					t.call.eachListener(l, s, nil, func(listener *leg, _ *stream) {
						if !taken {
							offer(t, listener)
						}
					})
				}
			})
		}
	}
	if !taken {
		w.out.Drop(mux.DropUnannounced)
	}
}

// speakersOf returns the legs with a burst of that SSRC, until the next call.
func (w *work) speakersOf(ssrc floor.SSRC) []*leg {
	w.found = w.found[:0]
	w.plane.speakers.read(ssrc, func(list []speaker) {
		for _, s := range list {
			w.found = append(w.found, s.leg)
		}
	})
	return w.found
}

func (l *leg) knows(ssrc floor.SSRC) bool {
	for i := range l.Bursts {
		if l.Bursts[i].Talker.SSRC == ssrc {
			return true
		}
	}
	return false
}

// takeReport reads RTCP for stream s, and passes it on: to the partner, or from
// a talker to its listeners. A talk group's receiver reports end here, since
// there may be thousands.
func (t *change) takeReport(l *leg, s *stream, p *mux.Packet) {
	c, report := t.call, compound(p.Data)
	c.captures.arrived(p, p.Data)
	protected := l.Keys != nil && s.Purpose == forSpeech
	if protected {
		if !t.open(l, report, t.now) {
			return
		}
		report = t.opened.data
	}
	framed, whole := report.framing()
	// Without a key for the hop, that of SRTP speech may be SRTCP from end to end.
	legible := protected || !s.Secure
	switch {
	case !l.takesPart():
		t.out.Drop(mux.DropNoListener)
		return
	case !framed || !whole && legible:
		t.out.Drop(mux.DropMalformed)
		return
	case report.hasFloorMessage():
		t.out.Drop(mux.DropUnexpected)
		return
	case !t.admit(l, s, s.reports(), p.From, !s.RTCPMux && p.Local == s.port(rtcpSide)):
		t.out.Drop(mux.DropStranger)
		return
	}
	if l.reports == nil {
		l.reports = new(reportState)
	}
	if l.reports.pace.exceeded(t.now) {
		t.out.Drop(mux.DropRateLimited)
		return
	}
	c.active = t.now
	if s.Purpose == forSpeech && !t.noteReport(l, s, report, legible) {
		t.out.Drop(mux.DropRepeat)
		return
	}
	var talk *burst
	if c.arbitrates() && len(c.legs) > 2 {
		if talk = l.liveBurst(report.sender()); talk == nil {
			return
		}
	}
	heard := false
	c.eachListener(l, s, talk, func(listener *leg, out *stream) {
		to, ok := listener.reportTarget(out, t.dscp())
		if heard = heard || ok; !ok || !t.first(to) {
			return
		}
		if written, ok := c.writtenSSRC(listener); ok && out.Purpose == forSpeech && listener.reports != nil && listener.reports.ownSSRC != 0 {
			report.renameSubject(written, listener.reports.ownSSRC)
		}
		sent := report
		if listener.Keys != nil && out.Purpose == forSpeech {
			if t.draft, ok = t.seal(t.draft[:0], listener, report); !ok {
				return
			}
			sent = t.draft
		}
		c.captures.sent(to, sent)
		t.out.Send(to, sent)
	})
	if !heard {
		t.out.Drop(mux.DropNoListener)
	}
}

// noteReport keeps a report's figures, and gives it the SSRC that the leg's
// speech is given. It returns false for a trunk's repeat.
func (t *change) noteReport(l *leg, s *stream, report compound, legible bool) bool {
	state, hash := l.reports, maphash.Bytes(reportSeed, report)
	if hash == state.lastHash && t.now.since(state.lastAt) < repeatTime && t.plane.crowded(s) {
		return false
	}
	state.lastHash, state.lastAt = hash, t.now
	if !legible {
		return true
	}
	for block := range report.blocks() {
		state.reported = true
		state.latest = control.Report{
			FractionLost: float64(block.FractionLost) / 256,
			Lost:         int32(block.TotalLost<<8) >> 8, // 24 bits, signed
			Jitter:       block.Jitter,
		}
		if observer := t.plane.cfg.Observer; observer != nil {
			observer.Reception(state.latest.FractionLost, time.Duration(block.Jitter)*time.Second/time.Duration(state.clockRate(l)))
		}
	}
	if written, ok := t.call.writtenSSRC(l); ok {
		state.ownSSRC = report.sender()
		report.renameSender(written)
	}
	return true
}

// writtenSSRC returns the SSRC that is being written into a leg's speech.
func (c *call) writtenSSRC(l *leg) (floor.SSRC, bool) {
	for _, claim := range c.claims {
		if claim.source == l && claim.rewrite {
			return claim.ssrc, true
		}
	}
	return 0, false
}

// reportTarget says where a stream's RTCP goes. A peer whose control channel
// sits where its RTCP port would be gets none.
func (l *leg) reportTarget(s *stream, dscp mux.DSCP) (mux.Target, bool) {
	if s == nil || !s.Paired {
		return mux.Target{}, false
	}
	if control := l.Agreed.find(forControl); control != nil && control.Remote[mainSide] == s.Remote[s.reports()] {
		return mux.Target{}, false
	}
	return l.target(s, s.reports(), dscp)
}
