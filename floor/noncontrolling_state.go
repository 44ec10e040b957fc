package floor

import (
	"maps"
	"slices"
	"time"
)

// link is the stored form of NonControlling.upstream.
type link struct {
	present bool
	id      MemberID
}

func (n *NonControlling) code(c *coder, records *[]record, up *link) {
	n.call.code(c, records)
	codeList(c, &n.asked, (*request).code)
	c.flags(&up.present, &n.locked, &n.newest.set, &n.newestPlain.set)
	codeNumber(c, &up.id)
	codeNumber(c, &n.indicator)
	codeNumber(c, &n.newest.number)
	codeNumber(c, &n.newestPlain.number)
}

// AppendState appends what Restore needs.
func (n *NonControlling) AppendState(dst []byte) []byte {
	var up link
	if n.upstream != nil {
		up = link{true, n.upstream.id}
	}
	c, records := writeState(dst, ofNonControlling), n.records()
	n.code(c, &records, &up)
	return c.sealed()
}

// Restore makes a new function go on from a stored state.
func (n *NonControlling) Restore(now time.Time, state []byte, members map[MemberID]Member) error {
	if !n.isFresh() {
		return errNotFresh
	}
	next := NonControlling{call: newCall(n.policy, n.draw), byReference: map[uint32]*member{}}
	var (
		records []record
		up      link
	)
	if len(state) > 0 {
		c, err := readState(now, state, ofNonControlling)
		if err != nil {
			return err
		}
		if next.code(c, &records, &up); !c.whole() {
			return errDamaged
		}
	}
	if next.closed {
		n.Close(new(Output))
		return nil
	}
	next.admitAll(members, records)
	next.relink(now, up, members)
	if !next.restoreReferences() {
		return errDamaged
	}
	next.resumeDelivery(now)
	*n = next
	return nil
}

// relink finds the upstream member, and drops what belongs to members that are
// gone. The server's T1 ends their grants, and a later one is handed back.
func (n *NonControlling) relink(now time.Time, up link, members map[MemberID]Member) {
	if up.present {
		n.upstream = n.byID[up.id]
	}
	if n.upstream == nil {
		if n.lostTalkers = len(n.talkers) > 0; n.lostTalkers {
			n.wake = now
		}
		n.view, n.asked = view{}, nil
	}
	for _, id := range slices.Sorted(maps.Keys(members)) {
		switch m := n.byID[id]; {
		case !members[id].Upstream || m == n.upstream:
		case n.upstream == nil:
			n.upstream = m
		default: // as after Join, there is only one
			n.remove(m)
		}
	}
	if m := n.upstream; m != nil {
		m.Upstream, m.reference, m.referenced = true, 0, false
		m.acquit()
	}
	n.asked = slices.DeleteFunc(n.asked, func(r request) bool { return n.byID[r.member] == nil || n.byID[r.member].Upstream })
	for i := range n.talkers {
		k := &n.talkers[i]
		k.stopped = k.stopped || n.byID[k.member] == nil
	}
}

// restoreReferences keeps the references that the server has seen, and draws the
// others afresh. It reports false if two members have the same.
func (n *NonControlling) restoreReferences() bool {
	for _, m := range n.members {
		if !m.referenced {
			continue
		}
		if n.byReference[m.reference] != nil {
			return false
		}
		n.byReference[m.reference] = m
	}
	for _, m := range n.members {
		if !m.referenced && !m.Upstream {
			n.drawReference(m)
		}
	}
	return true
}
