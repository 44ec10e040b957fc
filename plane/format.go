package plane

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"unique"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/srtcp"
	"mediaproxy/internal/state"
)

// This file is the stored form of the records. Any change to it needs a new
// formatVersion, and must go on reading the old ones.

const (
	tablePorts  state.Table = "plane/ports"  // by media address: its shared ports
	tableCalls  state.Table = "plane/calls"  // by name
	tableFloors state.Table = "plane/floors" // by the call's name: its machine's own format
	tableLegs   state.Table = "plane/legs"   // by our SSRC
	tableTalk   state.Table = "plane/talk"   // by our SSRC: what changes with each burst
	tableKeys   state.Table = "plane/keys"   // by fingerprint
	tableSSRCs  state.Table = "plane/ssrcs"  // by fingerprint and SSRC
)

func ssrcKey(ssrc floor.SSRC) string { return string(binary.BigEndian.AppendUint32(nil, uint32(ssrc))) }

// sharedSet is the shared ports of one interface.
type sharedSet struct{ speech, control [classes]netip.AddrPort }

func (c *coder) sharedSet(s *sharedSet) {
	for class := range classes {
		c.address(&s.speech[class])
		c.address(&s.control[class])
	}
}

func (c *coder) call(v *call) {
	text(c, &v.Role)
	text(c, &v.Priority)
	number(c, &v.Created)
	text(c, &v.Server)
	c.traffic(&v.departed)
	number(c, &v.legCount)
	number(c, &v.burstCount)
	hosted := v.hosting != &noHosting
	if c.flags(&v.Untouched, &hosted); hosted {
		if c.reading {
			v.hosting = new(hosting)
		}
		asJSON(c, &v.Policy)
		text(c, &v.Template)
		text(c, &v.Originator)
		c.flags(&v.Listens, &v.Floorless, &v.Secure)
	}
	if c.reading {
		c.require(slices.Contains(roles, v.Role) && slices.Contains(priorities, v.Priority) && v.floorPolicy().Validate() == nil)
	}
}

func (c *coder) traffic(t *control.Traffic) {
	number(c, &t.Packets)
	number(c, &t.Bytes)
}

// leg codes a leg and the name of its call, which is empty for a session at home.
func (c *coder) leg(call *control.CallID, r *legRecord, known map[string]*settings) {
	text(c, call)
	text(c, &r.Name)
	text(c, &r.User)
	text(c, &r.Partner)
	number(c, &r.Reserved)
	c.settings(&r.Settings, known)
	for _, s := range [...]**session{&r.Agreed, &r.Pending} {
		if given(c, s) {
			c.session(*s)
		}
	}
	if given(c, &r.Keys) {
		if c.reading {
			r.Keys.Current = new(hopKey)
		}
		if text(c, &r.Keys.Current.material); given(c, &r.Keys.Former) {
			text(c, &r.Keys.Former.material)
			number(c, &r.Keys.Until)
		}
	}
	if given(c, &r.PES) {
		c.pes(r.PES, known)
		c.require(r.Pending == nil && (r.Agreed == nil && *call == "" || r.Agreed.find(forSpeech) != nil && r.Agreed.find(forControl) != nil))
	}
	c.require(*call != "" || r.PES != nil)
}

// settings shares what it reads with the legs that are alike.
func (c *coder) settings(p **settings, known map[string]*settings) {
	var stored string
	if !c.reading {
		stored = (*p).stored
	}
	if text(c, &stored); !c.reading {
		return
	}
	if *p = known[stored]; *p != nil {
		return
	}
	s, err := readSettings(stored)
	c.require(err == nil)
	*p, known[stored] = s, s
}

func (c *coder) session(s *session) {
	text(c, &s.Offerer)
	number(c, &s.Since)
	text(c, &s.Remote)
	text(c, &s.Local)
	text(c, &s.Basis)
	number(c, &s.Version)
	number(c, &s.PeerSSRC)
	number(c, &s.MaxPriority)
	number(c, &s.Urgency)
	c.flags(&s.Multiplexes, &s.Queueing)
	length(c, &s.Streams, sdp.MaxMedia)
	for i := range s.Streams {
		c.stream(&s.Streams[i])
	}
}

func (c *coder) stream(s *stream) {
	var kind string
	if !c.reading {
		kind = s.ID.Kind.Value()
	}
	if text(c, &kind); c.reading {
		s.ID.Kind = unique.Make(kind)
	}
	number(c, &s.ID.Nth)
	number(c, &s.Types[0])
	number(c, &s.Types[1])
	number(c, &s.Purpose)
	c.require(s.Purpose <= forOpaque)
	c.flags(&s.Paired, &s.RTCPMux, &s.Shared, &s.ByAddress, &s.Sends, &s.Receives, &s.Secure)
	c.endpoint(&s.Local)
	for at := range sides {
		c.endpoint(&s.Remote[at])
	}
	if !given(c, &s.Drift) {
		return
	}
	for at := range sides {
		l := &s.Drift.Latches[at]
		c.address(&l.Learnt)
		c.address(&l.Barred[0])
		c.address(&l.Barred[1])
		number(c, &l.OpenUntil)
		c.flags(&l.Muted)
	}
	c.address(&s.Drift.Former.Local)
	c.address(&s.Drift.Former.From)
	number(c, &s.Drift.Former.Until)
}

// pes leaves out the stragglers of its last call, which a restart outlasts.
func (c *coder) pes(p *pes, known map[string]*settings) {
	text(c, &p.Name)
	number(c, &p.Created)
	text(c, &p.User)
	c.settings(&p.Settings, known)
	for _, terms := range [...]*callTerms{&p.Own, &p.Terms} {
		c.flags(&terms.Floorless, &terms.Secure, &terms.Queueing)
		number(c, &terms.MaxPriority)
	}
	number(c, &p.Phase)
	text(c, &p.Identity)
	number(c, &p.Type)
	c.flags(&p.Requested, &p.Fitted, &p.Implicit, &p.Accepted)
	text(c, &p.Message)
	number(c, &p.Tries)
	number(c, &p.Sent)
	if number(c, &p.Due); c.reading {
		_, _, err := floor.Split([]byte(p.Message))
		c.require(checkName("session", string(p.Name)) == nil && p.Phase < phases && (p.Due == 0 || err == nil))
	}
}

// talk is a leg's live bursts, if it is relayed, and what its packets have taught.
type talk struct {
	Heard    pathSet
	Received control.Traffic
	Bursts   []burst
}

func (c *coder) talk(t *talk) {
	number(c, &t.Heard)
	c.traffic(&t.Received)
	length(c, &t.Bursts, maxBursts)
	for i := range t.Bursts {
		b := &t.Bursts[i]
		number(c, &b.Talker.SSRC)
		text(c, &b.Talker.User)
		text(c, &b.Talker.Alias)
		c.time(&b.Talker.Since)
		number(c, &b.Warrant)
		number(c, &b.Sequence)
		c.flags(&b.Talker.Overriding, &b.Blind, &b.Muted)
	}
}

func (c *coder) ledger(r *ledgerRecord) {
	number(c, &r.Reserved)
	number(c, &r.Used)
	c.require(r.Reserved <= srtcp.MaxIndex)
}

func (c *coder) ssrc(r *ssrcRecord) {
	c.flags((*bool)(&r.Direction))
	number(c, &r.Window.Top)
	number(c, &r.Window.Seen)
	number(c, &r.Used)
}
