package ptt

import "testing"

func withSessions(_ string, o *Options) { o.Session = true }

// everyKind makes calls of every kind, which must work however the users are equipped.
func everyKind(t *testing.T, open func(*testing.T) *lab, shown ...string) {
	t.Run("private", func(t *testing.T) {
		l := open(t)
		bob := l.start("bob", "wait idle; talk; wait ended; decline; answer; wait idle; hangup; wait ended; wait connected; wait ended")
		ann := l.start("ann", "call bob; talk; wait taken; wait idle; hangup")
		ann.heard(bob).shows("Connected: private call with bob").shows(shown...)
		l.start("ann", "call bob --commencement manual").fails("(call bob --commencement manual)")
		// Bob is busy until his BYE is answered, which may be after ann has heard of it.
		l.start("ann", "call bob --commencement manual --talk; wait ended; sleep 500ms; call bob --no-floor; sleep 100ms; talk; sleep 200ms; hangup").heard().shows("no floor control")
		bob.heard(ann, ann, ann).shows("Connected").shows(shown...)
	})
	t.Run("first-to-answer", func(t *testing.T) {
		l := open(t)
		bob, cat := l.start("bob", "wait incoming; wait ended"), l.start("cat", "answer; wait idle; talk; wait ended")
		ann := l.start("ann", "call bob, cat; talk; wait taken; wait idle; hangup")
		ann.heard(cat).shows("first-to-answer call with cat").shows(shown...)
		cat.heard(ann)
		bob.heard().shows("Call ended: the call was cancelled")
	})
	t.Run("groups", func(t *testing.T) {
		l := open(t)
		bob := l.start("bob", "wait idle; talk; wait ended", "fire")
		ann := l.start("ann", "call fire --talk; wait taken; wait idle; hangup; call yard; wait taken; wait idle")
		bob.heard(ann).shows("ann calls: prearranged call of fire").shows(shown...)
		ann.shows("Connected: chat call of yard").shows(shown...)
		cat := l.start("cat", "call yard; talk; wait ended").heard()
		ann.heard(bob, cat)
	})
	t.Run("emergency", func(t *testing.T) {
		l := open(t)
		bob := l.start("bob", "wait idle; wait normal; wait idle; emergency on; talk; wait ended")
		ann := l.start("ann", "call bob --emergency; talk; emergency off; talk; wait emergency; wait taken; wait idle; hangup")
		ann.heard(bob).shows("Connected: emergency private call").shows(shown...).shows("now normal", "now emergency")
		bob.heard(ann, ann)
	})
	t.Run("aliases", func(t *testing.T) {
		l := open(t)
		bob := l.start("bob", "activate engine1; wait idle; talk; wait ended; wait deactivated; wait idle").shows("You are engine1")
		ann := l.start("ann", "aliases bob; call engine1; talk; wait taken; wait idle; hangup")
		ann.heard(bob).shows("Aliases of bob: engine1 (activated)", "call with engine1", "engine1 (bob) is talking")
		l.start("cat", "activate engine1").fails("can be taken over with --take-over")
		l.start("dan", "activate engine1").fails("403")
		cat := l.start("cat", "activate engine1 --take-over; call bob; talk; wait ended; deactivate engine1; aliases")
		bob.heard(ann, cat).shows("You are no longer engine1", "engine1 (cat) is talking")
		cat.heard().shows("Aliases of cat: none")
		l.start("ann", "call engine1").fails("145")
	})
}

func TestOnSessions(t *testing.T) {
	everyKind(t, func(t *testing.T) *lab {
		l := newLab(t)
		l.equip = withSessions
		return l
	}, "on the pre-established session")
}

func TestOnDemand(t *testing.T) { everyKind(t, func(t *testing.T) *lab { return newLab(t) }) }

func TestACallOnASessionIsCancelled(t *testing.T) {
	l := newLab(t)
	l.equip = withSessions
	bob, ann := l.start("bob", "wait incoming; wait ended; wait idle; session off; wait session-ended"), l.newUser("ann")
	p := newPhone(ann.Options)
	_, err := p.prepare(ann.Options)
	l.must(err)
	l.must(p.open())
	defer p.close()
	l.must(p.login(t.Context(), ann.Options))
	call, err := p.dial(t.Context(), Dial{To: []string{"bob"}, Commencement: "manual"})
	l.must(err)
	bob.shows("ann calls")
	l.must(call.Hangup(t.Context()))
	bob.shows("Call ended: the call was cancelled")
	l.must(p.call(t.Context(), Dial{To: []string{"bob"}}))
	l.must(p.talk(t.Context(), 0))
	bob.heard(ann)
}
