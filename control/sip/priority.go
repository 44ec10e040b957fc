package sip

import (
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

var classes = []control.Priority{control.Normal, control.ImminentPeril, control.Emergency}

func higher(a, b control.Priority) control.Priority {
	return classes[max(slices.Index(classes, a), slices.Index(classes, b))]
}

// asked returns the class that a body's indicators make of the present one.
func asked(present control.Priority, info mcxml.Info) control.Priority {
	switch {
	case info.Emergency == mcxml.True:
		return control.Emergency
	case info.Emergency == mcxml.False && present == control.Emergency,
		info.ImminentPeril == mcxml.False && present == control.ImminentPeril:
		return control.Normal
	case info.ImminentPeril == mcxml.True:
		return higher(present, control.ImminentPeril)
	}
	return present
}

// indicate returns info with the indicators of a class. Where the call has
// just fallen from another, that one is denied.
func indicate(info mcxml.Info, class, previous control.Priority) mcxml.Info {
	info.Emergency, info.ImminentPeril = mcxml.Absent, mcxml.Absent
	switch {
	case class == control.Emergency || previous == control.Emergency:
		info.Emergency = mcxml.FlagOf(class == control.Emergency)
	case class == control.ImminentPeril || previous == control.ImminentPeril:
		info.ImminentPeril = mcxml.FlagOf(class == control.ImminentPeril)
	}
	if class != control.Emergency {
		info.Alert = mcxml.Absent
	}
	return info
}

func toRaise(class control.Priority, group bool) permission {
	switch {
	case class == control.ImminentPeril:
		return mayRaisePeril
	case group:
		return mayRaiseGroup
	}
	return mayRaisePrivate
}

func toCancel(class control.Priority, group bool) permission {
	switch {
	case class == control.ImminentPeril:
		return mayCancelPeril
	case group:
		return mayCancelGroup
	}
	return mayCancelPrivate
}

// claims reports whether Resource-Priority has the value of a class.
func (r *request) claims(class control.Priority) bool {
	return r.Has("Resource-Priority", r.service.ResourcePriority[class])
}

// judge returns the class that a request may give a call (TS 24.379 clauses
// 6.3.3.1.13, 6.3.3.1.14 and 6.3.3.1.17). state is the emergency that is in
// progress, which justifies its Resource-Priority.
func (r *request) judge(p *Profile, group bool, present, state control.Priority) (control.Priority, error) {
	// Some clients send every indicator, so only one that is true counts.
	emergency, alert, peril := r.info.Emergency == mcxml.True, r.info.Alert == mcxml.True, r.info.ImminentPeril == mcxml.True
	if alert && !emergency || peril && (emergency || !group) {
		return present, errCombination
	}
	class := asked(present, r.info)
	right := toRaise(class, group)
	if class == control.Normal {
		right = toCancel(present, group)
	}
	if class != present && !p.allows(right) {
		denial := notAllowed("the user lacking allow-" + string(right))
		unchanged := indicate(mcxml.Info{}, present, class)
		if denial.info = &unchanged; alert {
			unchanged.Alert = mcxml.False
		}
		return present, denial
	}
	for _, claimed := range classes[1:] {
		if justified := higher(class, state); r.claims(claimed) && higher(justified, claimed) != justified {
			return present, notAllowed("a Resource-Priority that nothing justifies")
		}
	}
	return class, nil
}

func (a *attempt) checkPriority(state control.Priority) (control.Priority, error) {
	return a.judge(a.profile, a.group != nil, control.Normal, state)
}

// deniesAlert reports whether a priority call is granted without the alert
// that came with it. The caller learns so from an INFO (clause 6.3.3.1.18).
func deniesAlert(p *Profile, info mcxml.Info) bool {
	return info.Alert == mcxml.True && !p.allows(mayAlert)
}

func (s *session) correctAlert(p *party) {
	correction := indicate(mcxml.Info{Alert: mcxml.False}, s.Priority, control.Normal).Part()
	if p.borrowed() {
		s.f.tellSession(p.Session, mcxml.Parts{correction})
		return
	}
	info := p.Request("INFO", header("Info-Package", infoPackage), header("Content-Disposition", "Info-Package"))
	s.save(p)
	s.f.send(p.Dialog, p.peer, attach(info, correction), nil)
}

// pair names the emergency state of two users, whichever of them calls.
func pair(a, b string) string { return min(a, b) + " " + max(a, b) }

func (f *Function) emergencyOf(scope string) control.Priority {
	if e, found := f.emergencies.get(scope); found && time.Now().Before(e.Expires) {
		return e.Priority
	}
	return control.Normal
}

// recordEmergency notes a request that raised the call, or raised it again.
func (s *session) recordEmergency(info mcxml.Info) {
	if s.Role == control.Controlling && s.Scope != "" && asked(control.Normal, info) == s.Priority && s.Priority != control.Normal {
		expires := time.Now().Add(duration(s.f.service.Load().EmergencyTimeout))
		s.f.emergencies.commit(s.Scope, &emergency{s.Scope, s.Priority, expires})
	}
}

// expireEmergencies is TNG2 (clause 6.3.3.1.16). A group's call returns to normal.
func (f *Function) expireEmergencies(now time.Time) {
	for _, e := range f.emergencies.filter(func(e emergency) bool { return now.After(e.Expires) }) {
		f.emergencies.commit(e.Scope, nil)
		if s := f.groupCall(e.Scope); s != nil {
			s.post(func() {
				if !s.ended && s.Role == control.Controlling && f.emergencyOf(s.Scope) == control.Normal {
					s.follow(control.Normal)
					s.announce(s.RaisedBy, f.service.Load())
				}
			})
		}
	}
}

// setPriority changes the class in the media plane. Each leg moves to that
// class's ports with its next offer.
func (s *session) setPriority(class control.Priority) error {
	if class == s.Priority {
		return nil
	}
	if _, err := s.f.media.PutCall(s.f.ctx, s.ID, control.CallSettings{Priority: class}); err != nil {
		return err
	}
	s.Priority = class
	s.commit()
	return nil
}

// announce tells every party of a new class, and fetches a group's absent members.
func (s *session) announce(by string, sv *service) {
	s.RaisedBy = by
	s.commit()
	for _, p := range s.parties {
		s.catchUp(p)
	}
	if s.group != nil && s.Priority != control.Normal {
		s.inviteAll(s.absentees(sv, by))
	}
}

// catchUp re-invites a party that has not heard of the call's class or of a
// new key, as soon as its dialog is free.
func (s *session) catchUp(p *party) {
	if s.Role != control.Participating && p.Stage == joined && (p.Told != s.Priority || p.KeyOwed) && !p.busy && !p.unacked {
		info := mcxml.Info{
			SessionType: s.Info.SessionType, RequestURI: p.User, CallingUser: s.RaisedBy,
			CallingGroup: s.Group, Alert: s.Info.Alert,
		}
		s.reoffer(p, []sipstack.Header{s.resourcePriority()}, mcxml.Parts{indicate(info, s.Priority, p.Told).Part()})
	}
}

func (s *session) resourcePriority() sipstack.Header {
	return header("Resource-Priority", s.f.service.Load().ResourcePriority[s.Priority])
}

// standing tells a caller that its group is in a class that it did not ask for.
func (s *session) standing(p *party) mcxml.Parts {
	if asked(control.Normal, p.request.info) == s.Priority {
		return nil
	}
	return mcxml.Parts{indicate(mcxml.Info{}, s.Priority, control.Normal).Part()}
}
