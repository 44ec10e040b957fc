package plane

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"time"

	"mediaproxy/floor"
	"mediaproxy/mux"
)

// Receive implements mux.Receiver.
func (w *work) Receive(p *mux.Packet) mux.Verdict {
	w.opened.under = nil
	switch {
	case p.Kind == mux.KindControl:
		w.receiveControl(p)
	case !p.Shared:
		return w.receiveOwn(p)
	case p.Kind == mux.KindRTP:
		return w.receiveSharedSpeech(p)
	case p.Kind == mux.KindRTCP:
		w.receiveSharedReport(p)
	case p.Kind == mux.KindKeepAlive:
		w.out.Drop(mux.DropKeepAlive)
	default:
		w.out.Drop(mux.DropMalformed)
	}
	return mux.Done
}

// onLeg makes a change for a packet, and reports whether the leg was there.
func (w *work) onLeg(l *leg, edit func(*change)) bool {
	c := l.lock()
	if c == nil {
		return false
	}
	_ = w.run(c, func(t *change) {
		edit(t)
		t.commit()
	})
	w.unlock(c)
	return true
}

// receiveControl takes each message of a datagram to its own leg (TS 24.380 §8.1.1).
// A protected one shows only the SSRC of its first, whose leg has the key.
func (w *work) receiveControl(p *mux.Packet) {
	w.arrived = present()
	rest := p.Data
	if len(rest) >= rtcpHeaderSize && w.plane.ledgers.size.Load() > 0 {
		l := w.plane.controlLeg(p, compound(rest).sender())
		if c := l.lock(); c != nil {
			protected := l.Keys != nil
			if protected {
				c.captures.arrived(p, p.Data)
			}
			authentic := protected && w.open(l, rest, w.arrived)
			if c.mu.Unlock(); authentic {
				rest = w.opened.data
			} else if protected {
				return
			}
		}
	}
	for more := true; more; more = len(rest) > 0 {
		m, after, err := floor.Split(rest)
		switch rest = after; {
		case errors.Is(err, floor.ErrNotApp):
			w.out.Drop(mux.DropUnexpected)
		case err != nil:
			w.out.Drop(mux.DropMalformed)
		default:
			l, in := w.plane.controlLeg(p, m.SSRC()), arrival{p.Local, p.From, w.arrived, m, w.opened.under}
			if !w.onLeg(l, func(t *change) {
				if in.under == nil {
					t.call.captures.arrived(p, m)
				}
				t.takeMessage(l, in)
			}) {
				w.out.Drop(mux.DropUnknownSSRC)
			}
		}
	}
}

// arrival is a control message that has come in.
type arrival struct {
	local, from netip.AddrPort
	arrived     moment
	message     floor.Message
	under       *ledger // of the key that protected it
}

// controlLeg finds the leg that a message is for: by its port if that is one
// leg's, by its address if that peer does not multiplex, and else by its SSRC.
func (p *Plane) controlLeg(packet *mux.Packet, ssrc floor.SSRC) *leg {
	if !packet.Shared {
		l, _ := p.owners.Load(packet.Local)
		return l
	}
	if p.book.exclusive.Load() > 0 {
		if seat := p.seat(packet.Local.Addr(), packet.From, laneControl); seat.exclusive {
			ssrc = seat.ids
		}
	}
	return p.legs.get(ssrc)
}

// takeMessage is the one way in for a control message.
func (t *change) takeMessage(l *leg, in arrival) {
	local, from, m := in.local, in.from, in.message
	c, s := t.call, l.Agreed.find(forControl)
	// Either class's shared port will do: a peer moves only once it has our SDP.
	onPort := s != nil && (s.local() == local || s.Shared && t.plane.isSharedControl(local, s.local().Addr()))
	switch {
	case !l.Keys.accepts(in.under):
		t.out.Drop(mux.DropUnauthentic)
		return
	case onPort && l.Agreed.Multiplexes && m.SSRC() != l.id:
		t.out.Drop(mux.DropUnknownSSRC)
		return
	case onPort && local == s.drift().Former.Local && from == s.drift().Former.From:
	case !onPort || !t.admit(l, s, mainSide, from, m.Type() != floor.Unknown):
		t.keepEarly(l, in)
		return
	}
	partner := c.partner(l)
	if partner != nil && !partner.takesPart() { // the client would ignore it before Connect
		t.putOff(l, in)
		return
	}
	if (c.relays() || l.PES != nil) && l.pace.exceeded(t.now) {
		t.out.Drop(mux.DropRateLimited)
		return
	}
	c.active = t.now
	t.noteMessage(l, m.Type(), false)
	switch {
	case l.PES != nil && t.takeCallControl(l, m):
	case !c.relays():
		t.arbitrate(l, m)
	case partner == nil:
		t.out.Drop(mux.DropNoListener)
	case partner.PES != nil && m.Protocol() == floor.MCPC: // that is between the client and us
		t.out.Drop(mux.DropUnexpected)
	default:
		t.timeAccess(m.Type())
		if t.watch(l, partner, m); !t.send(partner, t.dscp(), m) {
			t.out.Drop(mux.DropNoListener)
		}
	}
}

func (p *Plane) isSharedControl(local netip.AddrPort, addr netip.Addr) bool {
	ports := &p.iface(addr).control
	return local == ports[classNormal] || local == ports[classEmergency]
}

// A floor server speaks as it answers, and its messages can be here before the
// answer has passed the SIP servers. Nothing repeats a lost Floor Taken.
const (
	maxEarlyMessages = 8
	earlyMessageTime = 2 * time.Second
)

// keepEarly keeps a message from an unknown address until the leg has answered.
func (t *change) keepEarly(l *leg, in arrival) {
	if s := l.Pending.find(forControl); !l.awaitsAnswer() || s == nil || s.local() != in.local {
		t.out.Drop(mux.DropStranger)
		return
	}
	t.plane.expected.add(in.from.Addr(), t.now.add(earlyMessageTime))
	t.putOff(l, in)
}

// putOff keeps a message for replayEarly.
func (t *change) putOff(l *leg, in arrival) {
	if l.early == nil {
		l.early = new([]arrival)
	}
	in.message = bytes.Clone(in.message)
	if *l.early = append(*l.early, in); len(*l.early) > maxEarlyMessages {
		*l.early = slices.Delete(*l.early, 0, 1)
		t.out.Drop(mux.DropStranger)
	}
}

// replayEarly gives the messages of legs that no longer wait a second hearing.
func (w *work) replayEarly(c *call) {
	for len(w.answered) > 0 {
		l := w.answered[0]
		w.answered = w.answered[1:]
		if l.early == nil {
			continue
		}
		early := *l.early
		l.early = nil
		for _, e := range early {
			if l.Removed || present().since(e.arrived) > earlyMessageTime {
				w.out.Drop(mux.DropStranger)
				continue
			}
			t := w.begin(c)
			t.takeMessage(l, e)
			t.commit()
		}
	}
	w.answered = nil
}
