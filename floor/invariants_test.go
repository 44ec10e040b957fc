package floor

import "slices"

// checkHub holds a hub to its promises after each call into it.
func (w *world) checkHub(b *hub) {
	for _, e := range w.out.Events {
		if e.Kind == EventReleased {
			delete(b.granted, e.SSRC)
		}
	}
	for _, p := range w.out.Packets {
		if ssrc, ok := p.Message.AudioSSRC(); ok && p.Message.Type() == Granted {
			b.granted[ssrc] = p.To
		}
	}
	var room [maxTalkers]Talker
	talkers := b.AppendTalkers(room[:0])
	if !slices.EqualFunc(talkers, b.routes, func(k Talker, r route) bool { return k.SSRC == r.SSRC && k.Member == r.Member }) {
		w.Fatalf("%v: the talkers became %v without Rerouted", w.now, talkers)
	}
	if b != w.hubs[0] {
		return
	}
	if limit := max(w.policy.MaxTalkers, 1) + int(bit(w.policy.DualFloor)); len(talkers) > limit {
		w.Fatalf("%v: too many talkers: %v", w.now, talkers)
	}
	w.checkQueue(b.queue, w.server.queue)
	b.queue = append(b.queue[:0], w.server.queue...)
}

// checkQueue compares the server's queue before and after a call.
func (w *world) checkQueue(before, after requests) {
	if len(after) > 0 && len(w.server.talkers) < max(w.policy.MaxTalkers, 1) {
		w.Fatalf("%v: requests wait though there is room: %+v", w.now, after)
	}
	for i := range after {
		r := &after[i]
		if after.find(r.party) != i || w.server.byParty(r.party) >= 0 {
			w.Fatalf("%v: %s is queued twice, or while talking", w.now, r.user)
		}
		if i == 0 || i == 1 && after[0].preemptor {
			continue
		}
		if order := after[i-1].compare(r); r.preemptor || order < 0 || order == 0 && after[i-1].serial > r.serial {
			w.Fatalf("%v: the queue is out of order at %d: %+v", w.now, i, after)
		}
	}
	released := slices.ContainsFunc(w.out.Events, func(e Event) bool { return e.Kind == EventReleased })
	for _, e := range w.out.Events {
		if e.Kind != EventGranted {
			continue
		}
		w.grants++
		// A place that came free goes to the head of the queue. Dual floor frees
		// one only for the request that displaces the overriding talker.
		k := &w.server.talkers[w.server.bySSRC(e.SSRC)]
		for _, ahead := range before[:max(before.find(k.party), 0)] {
			if released && !k.overriding && after.find(ahead.party) >= 0 && !w.policy.CutIn {
				w.Fatalf("%v: %s was served before %s", w.now, k.user, ahead.user)
			}
		}
	}
}

// checkForwarding looks at a route that is carrying a packet.
func (w *world) checkForwarding(b *hub, r *route) {
	announced := b == w.hubs[1] && r.Member == trunk // the server forwarded it, and was checked
	if to, ok := b.granted[r.SSRC]; !announced && (!ok || to != r.Member) {
		w.Fatalf("%v: speech of %d is forwarded without a grant", w.now, r.Member)
	}
	for _, fresh := range w.routesOf(b) {
		if fresh.SSRC == r.SSRC && !slices.Equal(fresh.to, r.to) {
			w.Fatalf("%v: the listeners became %v without Rerouted", w.now, fresh.to)
		}
	}
}

// checkAgreement compares what each handset believes with the server's state.
func (w *world) checkAgreement() {
	talkers := w.server.AppendTalkers(nil)
	for _, h := range w.handsets {
		if h == nil {
			continue
		}
		var want, got []SSRC
		var granted SSRC
		for _, k := range talkers {
			switch {
			case k.User == h.user:
				granted = k.SSRC
			case h.hub.Hears(h.id, k):
				want = append(want, k.SSRC)
			case !w.policy.DualFloor:
				w.Fatalf("%v: handset %d is not sent %+v", w.now, h.id, k)
			}
		}
		for _, k := range h.talkers {
			if k.member == self {
				continue
			}
			fading := !slices.Contains(want, k.ssrc) && w.now.Sub(k.quietSince()) > packetPeriod // until T103
			if k.unannounced || fading {
				w.untold++
			}
			if !fading {
				got = append(got, k.ssrc)
			}
		}
		slices.Sort(want)
		slices.Sort(got)
		own, talking := h.Talking()
		if !slices.Equal(got, want) || talking != (granted != 0) || talking && own != granted {
			w.Fatalf("%v: handset %d is in %s and hears %v, but the talkers are %+v", w.now, h.id, h.State(), got, talkers)
		}
	}
	w.agreements++
	w.agreedTaken += min(len(talkers), 1)
}
