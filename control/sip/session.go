package sip

import (
	"cmp"
	"strconv"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Time spans, in units of T1, which is half a second.
const (
	patience     = 4   // for a 487 after our CANCEL, and for the answer to a relayed BYE
	requiredWait = 10  // TNG1: for the required members of a group
	ringTime     = 120 // for an answer
)

const (
	infoPackage = "g.3gpp.mcptt-info"
	defaultT4   = control.Millis(30_000) // as in control.FloorPolicy
)

// session is a call at work. All that happens to it is a step in its queue,
// so calls share no lock while they wait for the media plane.
type session struct {
	f  *Function
	id control.CallID // for other goroutines
	queue

	call
	group   *group // as it was when the call began; nil in a private call or a relay
	parties map[control.LegID]*party
	count   [joined + 1]int // parties, by stage
	legs    int             // ever created
	ended   bool
	timer   alarm // for the required members, and then for the call's length

	// The rest is about setting the call up.

	caller    *party
	offer     string            // the caller's, which a relay passes on
	headers   []sipstack.Header // of the caller's that invitations repeat
	alerted   bool              // the caller has heard that it rings
	refusal   *sipstack.Message // the best so far
	awaited   map[string]bool   // non-controlling functions with required members
	carried   map[string]member // by seat: the dialogs of the call that this one replaces
	impatient bool              // TNG1 has run out
}

// party is a member at work.
type party struct {
	member
	request  *request           // its INVITE or offer, until we have answered
	answer   string             // our answer to that
	inviting *sipstack.ClientTx // our INVITE, until it has answered
	list     mcxml.List         // whom that INVITE names
	auto     bool               // its client answers by itself
	answered bool               // it has a confirmed dialog
	busy     bool               // an offer is open in the dialog
	unacked  bool               // our 2xx waits for its ACK
	parting  *farewell          // what a BYE that is still owed will say
	timer    alarm              // for ringing, and then the session timer
	retry    alarm
	replaces string // the dialog of a session whose place our INVITE takes
	loan
}

// newSession needs f.mu.
func (f *Function) newSession(c call, a *attempt) *session {
	c.Identity = sipstack.Token()
	c.ID, c.RaisedBy = control.CallID(c.Identity), a.user
	s := f.sessionOf(c)
	if s.offer = a.sdp(); c.Role != control.Participating {
		s.group = a.group
	}
	f.sessions[c.ID] = s
	s.commit()
	return s
}

func (f *Function) sessionOf(c call) *session {
	s := &session{f: f, id: c.ID, call: c, parties: map[control.LegID]*party{}}
	s.crew, s.broken = &f.crew, s.abort
	return s
}

// postFor posts a step on which the response to a request depends.
func (s *session) postFor(r *request, step func()) { s.post(func() { r.attend(step) }) }

// hold keeps a party's request, to be answered later: by us, or after a restart.
func (s *session) hold(p *party, r *request) {
	p.request, p.Fallback = r, r.tx.Prepare(s.f.failure(errRestarted))
	s.save(p)
}

func (f *Function) session(id control.CallID) *session {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sessions[id]
}

func (s *session) commit() {
	if !s.ended {
		s.f.calls.commit(string(s.ID), &s.call)
	}
}

func (s *session) save(p *party) {
	if p.Stage != gone {
		s.f.members.commit(p.LocalTag, &p.member)
	}
}

// move takes a party to another stage, into the call or out of it.
func (s *session) move(p *party, to stage) {
	from := p.Stage
	s.count[from]--
	s.count[to]++
	if p.Stage = to; to == gone {
		delete(s.parties, p.Leg)
		s.f.members.commit(p.LocalTag, nil)
	} else {
		s.parties[p.Leg] = p
		if s.save(p); from == gone {
			s.rekeyLeg(p) // a change of key may have missed it, as it had no record yet
		}
	}
	if s.group != nil && (from == joined || to == joined) {
		s.f.notify(ref{refCall, string(s.ID)})
	}
}

func (s *session) newLeg() control.LegID {
	s.legs++
	return control.LegID(strconv.Itoa(s.legs))
}

// open starts the call with its caller and its first invitees.
func (s *session) open(a *attempt, policy *control.FloorPolicy, invitees []invitee) {
	if policy != nil {
		s.Hang = duration(cmp.Or(policy.T4, defaultT4))
	}
	var err error
	if s.caller, err = s.admit(a, policy, s.Priority); err != nil {
		s.f.reject(a.request, err)
		s.end(farewell{})
		return
	}
	s.headers = a.modes
	if s.Role == control.Participating {
		s.headers = append(s.headers, a.Pick("Resource-Priority")...)
		if hops, err := strconv.Atoi(a.Get("Max-Forwards")); err == nil && hops > 0 {
			s.headers = append(s.headers, header("Max-Forwards", strconv.Itoa(hops-1)))
		}
	} else if s.Priority == control.Normal && s.group == nil {
		s.headers = append(s.headers, a.Pick("Resource-Priority")...)
	}
	s.recordEmergency(a.info)
	if s.group != nil {
		s.timer.set(&s.queue, requiredWait*s.f.stack.T1(), func() {
			s.impatient = true
			s.review(false)
		})
		if s.Role == control.NonControlling && len(s.group.Required) > 0 {
			s.progress(attach(sipstack.Response(183), mcxml.Info{Required: mcxml.True}.Part()))
		}
	}
	s.inviteAll(invitees)
	s.review(false)
}

// admit gives the sender of an INVITE a leg, in a call of the given class.
// Where the floor is ours, its answer is known at once.
func (s *session) admit(a *attempt, policy *control.FloorPolicy, class control.Priority) (*party, error) {
	p := &party{member: member{
		Dialog: a.tx.Dialog(), Call: s.ID, Leg: s.newLeg(), User: a.user, peer: a.requester.peer(),
		Upstream: a.fromFocus(), Started: s.caller == nil, timing: timing{Interval: a.interval},
	}}
	if p.Upstream {
		p.Controls = s.f.addressed(a.request, a.service.ControllingPSI)
	} else {
		p.Settings.Alias = a.info.FunctionalAlias
	}
	if a.referral == nil {
		s.hold(p, a.request)
	} else {
		p.Dialog, p.Session, p.request = sipstack.Dialog{LocalTag: sipstack.Token(), RemoteURI: a.From.URI}, a.referral.session, a.request
	}
	if p.heardDirectly() {
		p.Settings.SourceIP = a.Peer.String()
	}
	s.describe(p, a.service)
	settings := control.CallSettings{Role: s.Role, Priority: class, Floor: policy, Legs: map[control.LegID]control.LegSettings{p.Leg: s.keyed(p)}}
	if _, err := s.f.media.PutCall(s.f.ctx, s.ID, settings); err != nil {
		return nil, err
	}
	s.Priority = class
	if p.borrowed() {
		if err := s.borrow(p, true); err != nil {
			s.freeLeg(p)
			a.referral.passed = false
			return nil, loanError(err)
		}
	}
	if s.Role != control.Participating {
		var err error
		if p.answer, err = s.f.media.Offer(s.f.ctx, s.ID, p.Leg, a.service.preferAccepted(a.sdp()), ""); err != nil {
			p.quiet = true // its refusal is still to come
			s.free(p, "")
			return nil, err
		}
		s.noteAlert(p, a.request)
		s.noteKey(p, a.sdp())
	}
	s.move(p, calling)
	if !p.Upstream {
		s.stopListening(p.User, mcxml.CallByListenedTo)
	}
	if p.borrowed() {
		a.respond(referred())
	} else {
		a.tx.OnCancel(func() { s.post(func() { s.left(p, farewell{}) }) })
	}
	return p, nil
}

// noteAlert keeps for the other parties an alert that its sender may raise.
func (s *session) noteAlert(p *party, r *request) {
	if r.info.Emergency == mcxml.True {
		if s.Info.Alert = r.info.Alert; !p.Upstream && deniesAlert(s.profileOf(p, r.service), r.info) {
			s.Info.Alert = mcxml.False
		}
	}
	s.commit()
}

func (s *session) profileOf(p *party, sv *service) *Profile {
	c, _ := s.f.clients.get(p.Client)
	return sv.users[p.User].profile(c.Settings.Profile)
}

// describe completes what the media plane needs to know of a party.
func (s *session) describe(p *party, sv *service) {
	if p.Settings.Upstream = p.Upstream && s.Role == control.NonControlling; p.Upstream || p.Settings.NonControlling {
		return
	}
	p.Settings.User = p.User
	if s.Role != control.Participating {
		p.Settings.MaxPriority = s.profileOf(p, sv).MaxPriority
		p.Settings.ReceiveOnly = s.group != nil && s.group.members[p.User].receiveOnly
		if s.Listened != "" {
			p.Settings.Initiator = p.Started == (s.Info.AmbientType == mcxml.LocalInit)
		}
	}
}

// free ends a party's media.
func (s *session) free(p *party, cause control.Cause) {
	if p.borrowed() {
		s.giveBack(p, cause)
	} else {
		s.freeLeg(p)
	}
}

func (s *session) freeLeg(p *party) {
	if err := s.f.media.DeleteLeg(s.f.ctx, s.ID, p.Leg); err != nil {
		s.f.log.Error("a leg was not freed", "call", s.ID, "leg", p.Leg, "error", err)
	}
}

// contact is our Contact for a party. Towards clients it is the session identity.
func (s *session) contact(p *party) sipstack.Header {
	if p.Upstream {
		return s.f.contact(p.Dialog, "", false)
	}
	return s.f.contact(p.Dialog, s.Identity, true)
}

// introduce returns the headers of each INVITE and each 200 of ours.
func (s *session) introduce(p *party) []sipstack.Header {
	return introduction(s.contact(p), s.f.service.Load().nameFor(p.peer))
}

func introduction(contact sipstack.Header, psi string) []sipstack.Header {
	return []sipstack.Header{
		contact, header("P-Asserted-Identity", "<"+psi+">"), header("Allow", methods),
		header("Supported", "timer, tdialog, norefersub"), header("Recv-Info", infoPackage),
	}
}

// progress sends the caller a provisional response.
func (s *session) progress(response *sipstack.Message) {
	if s.caller.Stage == calling && !s.caller.borrowed() {
		s.caller.request.respond(response.With(s.contact(s.caller)))
	}
}

// connect answers the caller.
func (s *session) connect(answer string, headers []sipstack.Header, parts mcxml.Parts) {
	s.Answered, s.offer, s.refusal = true, "", nil
	s.commit()
	s.limit()
	s.accept(s.caller, s.caller.request, answer, headers, parts)
}

// limit ends the call when its time is up.
func (s *session) limit() {
	if s.timer.stop(); !s.Ends.IsZero() {
		s.timer.set(&s.queue, time.Until(s.Ends), func() {
			why := s.ambient(mcxml.PrivateCallExpiry)
			if why.cause = control.CausePrivateCallTimer; s.group != nil {
				why.cause = control.CauseGroupCallTimer
			}
			s.end(why)
		})
	}
}

// accept sends the 200 to a party's INVITE or UPDATE, and watches for the ACK.
func (s *session) accept(p *party, r *request, sdp string, headers []sipstack.Header, parts mcxml.Parts) {
	owesInfo := s.Role != control.Participating && !p.Upstream && deniesAlert(s.profileOf(p, r.service), r.info)
	if p.borrowed() && p.Stage == calling {
		s.connectCaller(p, headers, parts, owesInfo)
		return
	}
	if owesInfo {
		headers = append(headers, s.f.stack.Warning(warnInfoPending))
	}
	if p.borrowed() {
		if p.conclude(attach(sipstack.Response(200, headers...), parts...)); owesInfo {
			s.correctAlert(p)
		}
		return
	}
	response := sipstack.Response(200, s.introduce(p)...).With(headers...).With(s.f.grantInterval(&p.timing, r.Message)...)
	if sdp != "" {
		parts = append(mcxml.Parts{p.Origin.stamp(sdp)}, parts...)
	}
	offered := r.sdp() == "" && sdp != ""
	if p.Stage == calling {
		if p.Told = s.Priority; p.Client == "" { // its server moves the media only for an offer
			p.Told = asked(control.Normal, r.info)
		}
	}
	// What the 200 promises is stored before it leaves.
	p.Fallback = nil
	promised := p.member
	promised.Stage = joined
	if p.Stage != gone {
		s.f.members.commit(p.LocalTag, &promised)
	}
	sent := r.accept(attach(response, parts...), func(ack *sipstack.Message) {
		s.post(func() { s.acknowledged(p, ack, offered, owesInfo) })
	})
	if !sent {
		s.save(p)
		return // it was cancelled, which is the next step
	}
	p.request, p.answer, p.answered = nil, "", true
	p.unacked, p.busy = p.unacked || r.Method == "INVITE", offered
	if s.keepAlive(p); p.Stage == calling {
		s.move(p, joined)
	}
	if r.Method != "INVITE" && owesInfo {
		s.correctAlert(p)
	}
}

// acknowledged takes the ACK of our 200, or nil if none came. If we offered
// in that 200, the ACK has the answer.
func (s *session) acknowledged(p *party, ack *sipstack.Message, offered, owesInfo bool) {
	if p.unacked = false; p.Stage == gone {
		s.sendBye(p)
		return
	}
	if ack == nil {
		s.lose(p)
		return
	}
	if offered {
		b, err := readBodies(ack)
		if p.busy = false; err == nil {
			_, err = s.f.media.Answer(s.f.ctx, s.ID, p.Leg, b.sdp())
		}
		if err != nil {
			s.lose(p)
			return
		}
	}
	if owesInfo {
		s.correctAlert(p)
	}
	s.catchUp(p)
}
