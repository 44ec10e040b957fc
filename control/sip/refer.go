package sip

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

var (
	errSessionBusy = refuse(486, "the session is in a call")
	errNotYours    = notAllowed("the session being another client's")
)

// referral is what makes a request a REFER for a call.
type referral struct {
	session control.SessionID
	// passed says that the participating function has no objection. From then on
	// the REFER gets 200, and a failure is told by Disconnect.
	passed bool
}

// pass notes that, if the request is a REFER.
func (r *request) pass() {
	if r.referral != nil {
		r.referral.passed = true
	}
}

// referred is the 200 to a REFER. The outcome comes on the control channel, so
// there is never a subscription.
func referred() *sipstack.Message { return sipstack.Response(200, header("Refer-Sub", "false")) }

// refer takes a REFER outside a dialog (TS 24.379 clause 11.1.1.3.1.2).
func (f *Function) refer(r *request) error {
	if _, bound := f.sender(r); !bound {
		return errUnknownUser
	}
	// RFC 4538 names the tags as we see them. Some clients name them as they do.
	target := r.Get("Target-Dialog")
	callID, _, _ := strings.Cut(target, ";")
	local, _ := sipstack.Param(target, "local-tag")
	remote, _ := sipstack.Param(target, "remote-tag")
	if _, ours := f.preSessions.get(remote); ours {
		local, remote = remote, local
	}
	ps, found := f.preSessions.get(cmp.Or(r.sessionIdentity(), local))
	switch {
	case !found:
		return errNoSession
	case target != "" && (strings.TrimSpace(callID) != ps.CallID || local != ps.LocalTag || remote != ps.RemoteTag):
		return errNoDialog
	}
	if c, _ := f.clients.get(ps.Client); !slices.Contains(r.identities(), c.IMPU) || !r.mayBe(c) {
		return errNotYours
	}
	return f.referIn(r, ps)
}

func (f *Function) referIn(r *request, ps preSession) error {
	c, _ := f.clients.get(ps.Client)
	if !c.live() || !r.service.serves(c.User) {
		return errUnknownUser
	}
	view, err := f.media.Session(f.ctx, ps.id())
	if errors.Is(err, control.ErrNotFound) || err == nil && view.SDP == "" {
		return errNoSession
	} else if err != nil {
		return err
	}
	to := strings.TrimSpace(r.Get("Refer-To"))
	if _, inner, bracketed := strings.Cut(to, "<"); bracketed {
		to, _, _ = strings.Cut(inner, ">")
	}
	uri, _, _ := strings.Cut(to, "?")
	if method, _ := sipstack.Param(uri, "method"); strings.EqualFold(method, "BYE") || strings.EqualFold(method, "CANCEL") {
		return f.referToLeave(r, view, uri)
	}
	a := &attempt{request: r, requester: requester{user: c.User, key: c.key(), profile: r.service.profileOf(c)}, interval: defaultInterval * f.second()}
	if err := a.readReferral(to, view); err != nil {
		return err
	}
	switch {
	case f.overloaded(a):
		return errOverload
	case view.State == control.SessionInUse:
		return errSessionBusy
	}
	return f.place(a)
}

// referrals returns whom Refer-To names: the entries of a list, or a call to rejoin.
func (r *request) referrals(to string) (entries []mcxml.Referral, err error) {
	var uris mcxml.List
	if escaped, byID := strings.CutPrefix(to, "cid:"); byID {
		cid, _ := url.PathUnescape(escaped)
		// The clause puts the Content-ID on the request, so a part may have none.
		lists := r.only(mcxml.TypeList)
		named := slices.IndexFunc(lists, func(p mcxml.Part) bool { return p.ID == cid })
		if own := strings.TrimPrefix(strings.Trim(r.Get("Content-ID"), "<> "), "cid:"); named < 0 && len(lists) > 0 && (own == cid || own == "" && lists[0].ID == "") {
			named = 0
		}
		if named < 0 {
			return nil, errNoCallee
		}
		if uris, err = mcxml.ParseList(lists[named].Data); err != nil {
			return nil, badBody(mcxml.TypeList, err)
		}
	} else if identityIn(to) != "" {
		uris = mcxml.List{to}
	}
	for _, uri := range uris {
		entry, err := mcxml.ParseReferral(uri)
		if err != nil {
			return nil, badBody(mcxml.TypeList, err)
		}
		entries = append(entries, entry)
	}
	if len(entries) == 0 {
		return nil, errNoCallee
	}
	return entries, nil
}

// identityIn returns the part of a URI that names a session.
func identityIn(uri string) string {
	uri, _, _ = strings.Cut(uri, "?")
	identity, _ := sipstack.Param(uri, "gr")
	return identity
}

// readReferral turns a REFER into the INVITE that it stands for.
func (a *attempt) readReferral(to string, session control.Session) error {
	entries, err := a.referrals(to)
	if err != nil {
		return err
	}
	for _, entry := range slices.Backward(entries) { // the first has the last word
		if a.bodies, err = a.openEntry(entry.Parts); err != nil {
			return err
		}
		if len(entries) > 1 && a.info.SessionType != mcxml.FirstToAnswer {
			return errNoCallee
		}
	}
	for _, entry := range entries {
		a.targets = append(a.targets, sipstack.Identity(entry.Target))
	}
	invite := *a.Message
	invite.URI, invite.Headers = a.service.PSI, a.Pick("Via", "P-Asserted-Identity", "Resource-Priority", "Max-Forwards")
	invite.With(header("Answer-Mode", entries[0].AnswerMode), header("Priv-Answer-Mode", entries[0].PrivAnswerMode),
		header("Accept-Contact", "*;"+featureTag+";"+serviceTag))
	switch {
	case identityIn(entries[0].Target) != "":
		invite.URI, a.targets = entries[0].Target, nil
	case !isGroupCall(a.info.SessionType):
	case a.service.groups[a.targets[0]] == nil:
		return errNoCallee
	default:
		a.info.RequestURI = a.targets[0]
	}
	a.Message, a.referral = &invite, &referral{session: session.ID}
	if a.offer, err = sdp.Parse(cmp.Or(a.sdp(), session.SDP)); err != nil {
		return badBody(mcxml.TypeSDP, err)
	}
	return nil
}

// referToLeave takes a client out of the call that its session is in. Before
// Connect it knows no identity, and names the session or nothing.
func (f *Function) referToLeave(r *request, view control.Session, uri string) error {
	s := f.session(view.Call)
	if s == nil {
		return errNoSession
	}
	s.postFor(r, func() {
		p := s.parties[view.Leg]
		if p == nil || !slices.Contains([]string{"", s.Identity, string(s.ID), string(view.ID)}, identityIn(uri)) {
			f.reject(r, errNoSession)
			return
		}
		s.leave(p, r)
		r.respond(referred())
	})
	return nil
}

// disappoint accepts a REFER for a call that our controlling function refuses,
// as if that were another server: Disconnect follows. The Warning says why.
func (f *Function) disappoint(r *request, refusal *sipstack.Message) {
	err := f.disconnectFree(r.referral.session, sipstack.Token(), causeOf(refusal), func() { r.respond(referred().With(refusal.Pick("Warning")...)) })
	if err != nil {
		r.respond(f.failure(loanError(err)))
	}
}

// disconnectFree sends Disconnect on a session that is in no call, by way of a
// call of its own. first runs once that is certain.
func (f *Function) disconnectFree(id control.SessionID, identity string, cause control.Cause, first func()) error {
	c := call{ID: control.CallID(sipstack.Token()), Role: control.Participating, Priority: control.Normal}
	f.calls.commit(c.key(), &c)
	defer f.calls.commit(c.key(), nil)
	_, err := f.media.Borrow(f.ctx, c.ID, "1", control.Loan{Session: id, Identity: f.identityURI(id, identity), Requested: true})
	if err == nil {
		first()
		err = f.media.Disconnect(f.ctx, c.ID, "1", control.Disconnect{Cause: cause})
	}
	return cmp.Or(err, f.media.DeleteCall(f.ctx, c.ID))
}

// loanError explains why a caller's session could not be borrowed.
func loanError(err error) error {
	switch {
	case errors.Is(err, control.ErrConflict):
		return errSessionBusy
	case errors.Is(err, control.ErrNotFound):
		return errNoSession
	}
	return err
}

// identityURI returns a call's session identity, as a session's client is to use it.
func (f *Function) identityURI(id control.SessionID, identity string) string {
	ps, _ := f.preSessions.get(string(id))
	return f.uri(ps.Dialog, identity)
}
