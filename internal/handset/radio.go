package handset

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"mediaproxy/floor"
)

// Speech may overtake the Connect or the Floor Taken that says whose it is.
const (
	strayTime = 200 * time.Millisecond
	maxStrays = 64
)

// Radio is one set of ports that pre-established sessions share (TS 24.380
// §4.3.3.1). Its methods and those of its lines are safe for concurrent use.
type Radio struct {
	sockets *Sockets

	mu     sync.Mutex // guards the rest and the lines; taken before a handset's
	lines  map[floor.SSRC]*Line
	busy   []*Line // those with a handset
	strays []stray
	former []floor.SSRC // heard in the call that ended last
}

type stray struct {
	packet []byte
	from   netip.AddrPort
	at     time.Time
}

// Line is the media of one session, which carries call after call.
type Line struct {
	// Session is what it offers. Set its Params before using its SDP.
	Session Session

	radio   *Radio
	control func(floor.Message)
	ssrc    floor.SSRC // of our messages, if the server names none
	proxy   Session
	handset *Handset
	offered bool            // a Connect awaits its answer
	early   []floor.Message // that came since
}

// OpenRadio opens the ports.
func (p Ports) OpenRadio() (*Radio, error) {
	sockets, err := p.listen()
	if err != nil {
		return nil, err
	}
	r := &Radio{sockets: sockets, lines: map[floor.SSRC]*Line{}}
	sockets.serve(receiver{r.onSpeech, r.onMessage, r.onReport})
	return r, nil
}

// Close closes the ports.
func (r *Radio) Close() { r.sockets.Close() }

// Line adds a session. control gets its MCPC messages, and may keep them.
func (r *Radio) Line(codec Codec, control func(floor.Message)) *Line {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := &Line{radio: r, control: control, ssrc: NewSSRC()}
	for l.Session.FloorSSRC == 0 || r.lines[l.Session.FloorSSRC] != nil {
		l.Session = r.sockets.Session(codec)
	}
	r.lines[l.Session.FloorSSRC] = l
	return l
}

// Close forgets the session. Close its handset first.
func (l *Line) Close() {
	l.radio.mu.Lock()
	defer l.radio.mu.Unlock()
	delete(l.radio.lines, l.Session.FloorSSRC)
}

// Connect takes what the server said in its latest SDP.
func (l *Line) Connect(proxy Session) {
	l.radio.mu.Lock()
	defer l.radio.mu.Unlock()
	l.proxy = proxy
}

// Acknowledge answers a Connect or a Disconnect (§8.3.6).
func (l *Line) Acknowledge(code floor.ReasonCode) error {
	l.radio.mu.Lock()
	to := l.proxy
	if code != floor.ReasonAccepted {
		l.offered, l.early = false, nil
	}
	l.radio.mu.Unlock()
	to.FloorSSRC = cmp.Or(to.FloorSSRC, l.ssrc)
	return l.radio.sockets.SendMessage(to, floor.Build(nil, floor.Acknowledgement, 0).ReasonCode(code).Message())
}

// Handset returns a handset for the next call, which hears nothing before Attach.
func (l *Line) Handset(secure bool) *Handset {
	session := l.Session
	session.Secure = secure
	h := newHandset(l.radio.sockets, session)
	h.line = l
	return h
}

// Attach gives a connected handset the line, and what has come since Connect.
// Closing the handset frees the line.
func (l *Line) Attach(h *Handset) {
	r := l.radio
	r.mu.Lock()
	defer r.mu.Unlock()
	l.handset, r.busy = h, append(r.busy, l)
	for _, m := range l.early {
		h.onMessage(m)
	}
	l.offered, l.early = false, nil
	r.placeStrays()
}

func (l *Line) detach(h *Handset) {
	r := l.radio
	r.mu.Lock()
	defer r.mu.Unlock()
	if l.handset == h {
		l.handset, r.former = nil, h.sources()
		r.busy = slices.DeleteFunc(r.busy, func(other *Line) bool { return other == l })
	}
}

func (r *Radio) onMessage(m floor.Message) {
	if l := r.deliver(m); l != nil {
		l.control(slices.Clone(m))
	}
}

// deliver passes on a floor message, or returns the line of an MCPC message. A
// floor message outside a call is dropped: it may be left over from the last.
func (r *Radio) deliver(m floor.Message) *Line {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := r.lines[m.SSRC()]
	if l == nil && len(r.lines) == 1 {
		for _, only := range r.lines {
			if only.proxy.FloorSSRC == 0 { // a server that does not multiplex writes any SSRC
				l = only
			}
		}
	}
	switch {
	case l == nil:
	case m.Protocol() == floor.MCPC:
		l.offered = l.offered || m.Type() == floor.Connect && l.handset == nil
		return l
	case l.handset != nil:
		l.handset.onMessage(m)
		r.placeStrays()
	case l.offered:
		l.early = append(l.early[max(0, len(l.early)-maxHeld+1):], slices.Clone(m))
	}
	return nil
}

func ssrcAt(packet []byte, at int) floor.SSRC {
	if len(packet) < at+4 {
		return 0
	}
	return floor.SSRC(binary.BigEndian.Uint32(packet[at:]))
}

// listener returns the handset that speech is for. With several sessions it
// goes by the announced SSRC, and by the address only where none is announced.
func (r *Radio) listener(ssrc floor.SSRC, from netip.AddrPort) *Handset {
	var byAddress []*Handset
	for _, l := range r.busy {
		if l.handset.knows(ssrc) || len(r.lines) == 1 {
			return l.handset
		}
		if l.proxy.Audio == from && l.handset.expectsStrangers() {
			byAddress = append(byAddress, l.handset)
		}
	}
	if len(byAddress) == 1 {
		return byAddress[0]
	}
	return nil
}

func (r *Radio) onSpeech(packet []byte, from netip.AddrPort) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ssrc := ssrcAt(packet, 8)
	if h := r.listener(ssrc, from); h != nil {
		h.onSpeech(packet, from)
	} else if !slices.Contains(r.former, ssrc) {
		r.strays = append(r.strays[max(0, len(r.strays)-maxStrays+1):], stray{slices.Clone(packet), from, time.Now()})
	}
}

func (r *Radio) placeStrays() {
	r.strays = slices.DeleteFunc(r.strays, func(s stray) bool {
		if time.Since(s.at) > strayTime {
			return true
		}
		h := r.listener(ssrcAt(s.packet, 8), s.from)
		if h != nil {
			h.onSpeech(s.packet, s.from)
		}
		return h != nil
	})
}

// onReport goes by a report's sender, or else by whom its first block is about.
func (r *Radio) onReport(packet []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if h := cmp.Or(r.listener(ssrcAt(packet, 4), netip.AddrPort{}), r.listener(ssrcAt(packet, 8), netip.AddrPort{})); h != nil {
		h.onReport(packet)
	}
}
