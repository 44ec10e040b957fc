package sip

import "mediaproxy/control"

// joinAsNonControlling brings a group of ours into another server's call
// (TS 24.379 clause 10.1.1.5).
func (f *Function) joinAsNonControlling(a *attempt, g *group) error {
	if !g.joins(a.info.CallingGroup) {
		return notAllowed("the group not taking part in calls of the calling group")
	}
	if err := a.checkCodec(); err != nil {
		return err
	}
	a.group, a.modes = g, nil
	f.replaceGroupCall(a, map[string]member{})
	return nil
}

// replaceGroupCall starts the group's part of the larger call. The media plane
// cannot change the role of a call, so one that is running ends there, and its
// dialogs are carried over to get new media by re-INVITE.
func (f *Function) replaceGroupCall(a *attempt, carried map[string]member) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.groupCallLocked(a.group.ID)
	if s == nil {
		f.startGroupCall(a, control.NonControlling, asked(control.Normal, a.info), carried)
		return
	}
	s.postFor(a.request, func() {
		s.handOver(carried)
		f.replaceGroupCall(a, carried)
	})
}

// handOver ends a call but for the dialogs that are free for an offer, which it
// adds to carried. The other parties are released, and invited afresh.
func (s *session) handOver(carried map[string]member) {
	for _, p := range s.parties {
		if _, taken := carried[p.seat()]; !taken && p.Stage == joined && !p.Upstream && !p.borrowed() && !p.busy && !p.unacked {
			carried[p.seat()], p.answered = p.member, false // so it gets no BYE
		}
	}
	s.end(farewell{})
}

// resume has an invitee keep the dialog that it had in the call before.
func (s *session) resume(p *party) {
	if old, found := s.carried[p.seat()]; found {
		delete(s.carried, p.seat())
		p.Dialog, p.Origin, p.Updates, p.answered = old.Dialog, old.Origin, old.Updates, true
		p.Origin.detach()
	}
}

// hangUp ends the carried dialogs for which the new call had no place.
func (f *Function) hangUp(carried map[string]member) {
	for _, m := range carried {
		bye := m.Request("BYE")
		f.send(m.Dialog, m.peer, bye, nil)
	}
}
