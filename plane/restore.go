package plane

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/state"
	"mediaproxy/mux"
)

// archive is all that was stored, read and checked, with nothing in force yet.
type archive struct {
	plane    *Plane
	ports    map[netip.Addr]sharedSet
	calls    map[control.CallID]*call
	homes    []*call
	floors   map[control.CallID][]byte
	legs     map[floor.SSRC]*leg
	sessions map[control.SessionID]bool
	settings map[string]*settings
}

// load reads the store. A record that cannot be read stops the start, since
// going on would lose calls without a word.
func (p *Plane) load() (*archive, error) {
	a := &archive{
		plane: p, ports: map[netip.Addr]sharedSet{}, calls: map[control.CallID]*call{}, floors: map[control.CallID][]byte{},
		legs: map[floor.SSRC]*leg{}, sessions: map[control.SessionID]bool{},
		settings: map[string]*settings{plainSettings.stored: &plainSettings, multiplexSettings.stored: &multiplexSettings},
	}
	if p.cfg.Store == nil {
		return a, nil
	}
	for _, table := range [...]struct {
		name state.Table
		read func(key string, c *coder)
	}{
		{tablePorts, a.readPorts}, {tableKeys, a.readLedger}, {tableSSRCs, a.readSSRC},
		{tableCalls, a.readCall}, {tableFloors, a.readFloor}, {tableLegs, a.readLeg}, {tableTalk, a.readTalk},
	} {
		if err := p.cfg.Store.Load(table.name, func(key string, value []byte) error {
			if err := decode(value, func(c *coder) { table.read(key, c) }); err != nil {
				return fmt.Errorf("stored record %.80q of %s: %w", key, table.name, err)
			}
			return nil
		}); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func (a *archive) readPorts(key string, c *coder) {
	var set sharedSet
	addr, err := netip.ParseAddr(key)
	c.sharedSet(&set)
	c.require(err == nil)
	a.ports[addr] = set
}

func (a *archive) readLedger(key string, c *coder) {
	if c.require(len(key) == len(keyID{})); c.err == nil {
		c.ledger(&a.plane.ledgers.ensure(keyID([]byte(key))).ledgerRecord)
	}
}

func (a *archive) readSSRC(key string, c *coder) {
	const split = len(keyID{})
	if c.require(len(key) == split+4); c.err == nil {
		var r ssrcRecord
		c.ssrc(&r)
		a.plane.ledgers.ensure(keyID([]byte(key))).ssrcs[readSSRCKey(key[split:], c)] = r
		a.plane.ledgers.size.Add(1)
	}
}

func readSSRCKey(key string, c *coder) floor.SSRC {
	if c.require(len(key) == 4); c.err != nil {
		return 0
	}
	return floor.SSRC(binary.BigEndian.Uint32([]byte(key)))
}

func (a *archive) readCall(key string, c *coder) {
	v := &call{callRecord: callRecord{Name: control.CallID(key), hosting: &noHosting}}
	c.call(v)
	c.require(checkName("call", key) == nil)
	a.calls[v.Name] = v
}

func (a *archive) readFloor(key string, c *coder) {
	a.floors[control.CallID(key)], c.buf = bytes.Clone(c.buf), nil
}

func (a *archive) readLeg(key string, c *coder) {
	l := &leg{id: readSSRCKey(key, c)}
	var name control.CallID
	if c.leg(&name, &l.legRecord, a.settings); c.err != nil {
		return
	}
	if l.Keys != nil {
		for _, key := range [...]**hopKey{&l.Keys.Current, &l.Keys.Former} {
			if *key != nil {
				var err error
				*key, err = a.plane.ledgers.key((*key).material, present())
				c.require(err == nil)
			}
		}
	}
	owner := a.calls[name]
	if name == "" {
		owner = newHome(l.PES.Created)
		a.homes = append(a.homes, owner)
	}
	c.require(l.id != 0 && owner != nil && owner.named(l.Name) == nil && (l.Agreed == nil || owner.relays() || l.Agreed.find(forSpeech) != nil))
	if l.PES != nil {
		c.require(!a.sessions[l.PES.Name])
		a.sessions[l.PES.Name] = true
	}
	if c.err == nil {
		owner.add(l)
		a.legs[l.id] = l
	}
}

func (a *archive) readTalk(key string, c *coder) {
	var t talk
	l := a.legs[readSSRCKey(key, c)]
	c.talk(&t)
	if c.require(l != nil); c.err == nil {
		l.heard, l.received, l.Bursts = t.Heard, t.Received, t.Bursts
	}
}

// restore puts the calls back in force. All of them take their seats before any
// has routes, and all have routes before mux is told: a trunk's are the sum of many.
func (a *archive) restore() (err error) {
	p := a.plane
	all, lost := a.homes, []state.Op(nil)
	for _, c := range a.calls {
		all = append(all, c)
	}
	all = slices.DeleteFunc(all, func(c *call) bool {
		err := a.reopen(c)
		if err != nil {
			p.cfg.Log.Warn("a stored call or session cannot go on", "call", c.Name, "cause", err)
			lost = c.erasure(lost)
		}
		return err != nil
	})
	p.withWork(func(w *work) {
		for _, c := range all {
			c.mu.Lock()
			t := w.begin(c)
			err = t.revive(a.floors[c.Name])
			if c.mu.Unlock(); err != nil {
				err = fmt.Errorf("stored floor of call %q: %w", c.Name, err)
				return
			}
		}
	})
	if err != nil || p.cfg.Store == nil {
		return err
	}
	for _, i := range p.ifaces {
		c := newWriter(nil)
		c.sharedSet(&i.sharedSet)
		lost = append(lost, state.Op{Table: tablePorts, Key: i.Addr.String(), Value: c.buf})
	}
	p.cfg.Store.Write(lost...)
	p.cfg.Store.Settle()
	if len(all) > 0 {
		p.cfg.Log.Info("restored", "calls", p.callCount.Load(), "sessions", p.sessions.Size(), "legs", p.legs.count())
	}
	return nil
}

// erasure appends the deletion of all that is stored of a call.
func (c *call) erasure(ops []state.Op) []state.Op {
	for _, l := range c.legs {
		ops = append(ops, state.Op{Table: tableLegs, Key: ssrcKey(l.id)}, state.Op{Table: tableTalk, Key: ssrcKey(l.id)})
	}
	if name := string(c.Name); !c.home {
		ops = append(ops, state.Op{Table: tableCalls, Key: name}, state.Op{Table: tableFloors, Key: name})
	}
	return ops
}

// reopen takes a call's ports and seats, or none of them. The flags may have
// changed, or another program may have come by a port.
func (a *archive) reopen(c *call) (err error) {
	p := a.plane
	var bound []netip.AddrPort
	seated := 0
	defer func() {
		if err == nil {
			return
		}
		for _, local := range bound {
			p.mux.Abandon(local)
		}
		for _, l := range c.legs[:seated] {
			_, _ = p.book.reseat(p.seatings(nil, l, l.Agreed), nil) // only taking a seat can fail
		}
	}()
	var room [8]seating
	for _, l := range c.legs {
		first := len(bound)
		for _, s := range [...]*session{l.Agreed, l.Pending} {
			for i := range s.streams() {
				st := &s.Streams[i]
				if err := p.checkPlace(st); err != nil {
					return err
				}
				if local := st.local(); !st.Shared && !slices.Contains(bound[first:], local) {
					binding := mux.Binding{Addr: local.Addr(), Port: local.Port(), Use: st.use(), DSCP: p.dscp(classOf(c.Priority))}
					if _, err := p.mux.Bind(binding); err != nil {
						return err
					}
					bound = append(bound, local)
				}
			}
		}
		if _, err := p.book.reseat(nil, p.seatings(room[:0], l, l.Agreed)); err != nil {
			return err
		}
		seated++
	}
	return nil
}

// checkPlace refuses a stored stream whose port is not ours to have.
func (p *Plane) checkPlace(s *stream) error {
	local, former := s.local(), s.drift().Former.Local
	i := p.iface(local.Addr())
	if i == nil {
		return fmt.Errorf("%s is not a media address any more", local.Addr())
	}
	shared := i.speech[:]
	if s.Purpose == forControl {
		shared = i.control[:]
	}
	if local.Port() == 0 || s.Shared && !slices.Contains(shared, local) || former.IsValid() && !slices.Contains(shared, former) {
		return fmt.Errorf("%s is not a shared port any more", local)
	}
	return nil
}

// revive commits a stored call as if all of its legs had just been edited.
func (t *change) revive(floorState []byte) error {
	c, p := t.call, t.plane
	t.restoring, c.active = true, t.now
	slices.SortFunc(c.legs, func(a, b *leg) int { return cmp.Or(cmp.Compare(a.since(), b.since()), cmp.Compare(a.Name, b.Name)) })
	for _, l := range c.legs {
		t.edits, l.edited = append(t.edits, edit{leg: l, before: legRecord{Settings: l.Settings}}), true
		p.legs.adopt(l)
		if l.Reserved != 0 {
			p.speakers.reserve(l.Reserved, l)
		}
		if l.PES != nil {
			p.sessions.Store(l.PES.Name, l)
		}
		if partner := c.partner(l); partner != nil && partner.Agreed.Remote == l.Agreed.Basis {
			l.Agreed.Basis = partner.Agreed.Remote // one copy, as before
		}
	}
	t.seated = len(t.edits)
	if t.syncMachine(); c.arbiter != nil {
		members := make(map[floor.MemberID]floor.Member, len(c.legs))
		for _, l := range c.legs {
			if c.admits(l) {
				l.joined, members[l.member()] = t.now, c.memberOf(l)
			}
		}
		if err := c.arbiter.Restore(t.now.time(), floorState, members); err != nil {
			return err
		}
		t.syncBursts()
	}
	if c.stage = stageLive; !c.home {
		c.legCount = max(c.legCount, uint32(len(c.legs)))
		p.calls.Store(c.Name, c)
		p.callCount.Add(1)
	}
	t.commit()
	return nil
}

func (r *legRecord) since() moment {
	if s := cmp.Or(r.Agreed, r.Pending); s != nil {
		return s.Since
	}
	return 0
}
