package plane

import (
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/state"
)

// journal gathers the records of one change, which are stored in one step.
type journal struct {
	coder coder
	ops   []state.Op
}

// put starts a record, which runs until the next put or write.
func (j *journal) put(table state.Table, key string) *coder {
	j.close()
	j.coder.buf = append(j.coder.buf, formatVersion)
	j.ops = append(j.ops, state.Op{Table: table, Key: key, Value: j.coder.buf})
	return &j.coder
}

func (j *journal) delete(table state.Table, key string) {
	j.close()
	j.ops = append(j.ops, state.Op{Table: table, Key: key})
}

// close cuts the latest record off the buffer, whose rest serves the next.
func (j *journal) close() {
	if buf := j.coder.buf; len(buf) > 0 {
		j.ops[len(j.ops)-1].Value, j.coder.buf = buf, buf[len(buf):]
	}
}

// journalRoom holds the records of most changes.
const journalRoom = 16 << 10

// store writes what the change has changed, before any of its effects leave.
func (t *change) store() {
	c, store := t.call, t.plane.cfg.Store
	if store == nil || t.restoring {
		return
	}
	if t.room == nil {
		t.room = make([]byte, 0, journalRoom)
	}
	j := &t.journal
	j.coder.buf, j.ops = t.room, j.ops[:0]
	departures := false
	for _, e := range t.edits {
		t.storeLeg(e)
		departures = departures || e.leg.Removed
	}
	for _, l := range t.confirmed {
		if !l.edited {
			t.storeTalk(l)
		}
	}
	switch name := string(c.Name); {
	case c.home:
	case t.ended != "":
		j.delete(tableCalls, name)
		j.delete(tableFloors, name)
	default:
		if t.created || departures || c.callRecord != t.before {
			j.put(tableCalls, name).call(c)
		}
		if c.Role != t.before.Role && !t.created {
			j.delete(tableFloors, name)
		}
		if c.arbiter != nil && t.floor.Changed {
			out := j.put(tableFloors, name)
			out.buf = c.arbiter.AppendState(out.buf)
		}
	}
	if j.close(); len(j.ops) > 0 {
		store.Write(j.ops...)
		clear(j.ops)
	}
}

func (t *change) storeLeg(e edit) {
	j, l, was := &t.journal, e.leg, &e.before
	switch key := ssrcKey(l.id); {
	case l.returns():
		record := l.legRecord
		record.goHome()
		j.put(tableLegs, key).leg(new(control.CallID), &record, nil)
		j.put(tableTalk, key).talk(&talk{Heard: l.heard})
		return
	case l.Removed:
		j.delete(tableLegs, key)
		j.delete(tableTalk, key)
		return
	case e.fresh || was.Agreed != l.Agreed || was.Pending != l.Pending || was.Settings != l.Settings || was.User != l.User ||
		was.Partner != l.Partner || was.Reserved != l.Reserved || was.Keys != l.Keys || was.PES != l.PES:
		j.put(tableLegs, key).leg(&t.call.Name, &l.legRecord, nil)
	}
	if e.heard != l.heard || slices.Contains(t.confirmed, l) || t.call.relays() && !sameLiveBursts(was.Bursts, l.Bursts) {
		t.storeTalk(l)
	}
}

// storeTalk leaves out the bursts that a floor machine of ours will tell again,
// and those that only linger.
func (t *change) storeTalk(l *leg) {
	record := talk{Heard: l.heard, Received: l.received}
	for i := range l.Bursts {
		if t.call.relays() && l.Bursts[i].live() {
			record.Bursts = append(record.Bursts, l.Bursts[i])
		}
	}
	t.journal.put(tableTalk, ssrcKey(l.id)).talk(&record)
}

func sameLiveBursts(a, b []burst) bool {
	live := func(b burst) bool { return b.live() }
	for {
		i, j := slices.IndexFunc(a, live), slices.IndexFunc(b, live)
		if i < 0 || j < 0 {
			return i < 0 && j < 0
		}
		if a[i].Talker != b[j].Talker || a[i].Warrant != b[j].Warrant || a[i].Muted != b[j].Muted {
			return false
		}
		a, b = a[i+1:], b[j+1:]
	}
}
