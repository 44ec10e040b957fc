package floor

import (
	"slices"
	"time"
)

// talker is a granted request.
type talker struct {
	request
	overriding  bool
	since       time.Time // T1 counts from here until a packet comes
	first, last time.Time // of its packets
	revoked     time.Time // when it was told to stop
	restored    time.Time // when the machine came back from a restart
	stopped     bool      // it has released, but the server has yet to say so
	unannounced bool      // a Participant knows of it only by its speech

	supervision // by a Server only
}

func (k *talker) public() Talker {
	return Talker{k.member, k.ssrc, k.user, k.alias, k.priority, k.since, k.overriding, !k.revoked.IsZero()}
}

// view is who has the floor: the truth at a server, and elsewhere what the
// server's messages have said. An overriding talker is always the last.
type view struct {
	talkers   []talker
	indicator Indicator // the flags of the call, rather than of one talker
	locked    bool      // the server allows no requests

	newest      mark // of the server's messages
	newestPlain mark // of those that are not about dual floor
}

func (v *view) bySSRC(ssrc SSRC) int {
	for i := range v.talkers {
		if v.talkers[i].ssrc == ssrc {
			return i
		}
	}
	return -1
}

func (v *view) byParty(who party) int {
	for i := range v.talkers {
		if v.talkers[i].is(who) {
			return i
		}
	}
	return -1
}

// talks reports whether any talker's speech comes from this member.
func (v *view) talks(id MemberID) bool {
	for i := range v.talkers {
		if v.talkers[i].member == id && !v.talkers[i].stopped {
			return true
		}
	}
	return false
}

// split separates the ordinary talkers from the overriding one, if any.
func (v *view) split() (ordinary, overriding []talker) {
	n := len(v.talkers)
	if n > 0 && v.talkers[n-1].overriding {
		n--
	}
	return v.talkers[:n], v.talkers[n:]
}

func (v *view) multi() bool { return v.indicator&IndicatorMultiTalker != 0 }

// staleWindow is how far back a sequence number counts as a straggler. Anything
// older is taken for a server that has begun counting afresh.
const staleWindow = 64

// mark is the highest Message Sequence Number seen, if any.
type mark struct {
	number uint16
	set    bool
}

// advance moves the mark to n, unless n is not newer.
func (m *mark) advance(n uint16) bool {
	if m.set && m.number-n < staleWindow {
		return false
	}
	*m = mark{n, true}
	return true
}

// fresh reports whether msg still has something to tell, and notes its number.
func (v *view) fresh(msg Message) bool {
	n, ok := msg.Sequence()
	if !ok {
		return true
	}
	flags, _ := msg.Indicator()
	plain := flags&IndicatorDualFloor == 0 && v.newestPlain.advance(n)
	if v.newest.advance(n) {
		return true
	}
	// Overtaken only by news of an overriding talker, it still names the other.
	return plain && msg.Type() == Taken &&
		!slices.ContainsFunc(v.talkers, func(k talker) bool { return !k.overriding && !k.unannounced })
}

// noteFlags takes the call's flags from a message, and returns all that it had.
func (v *view) noteFlags(msg Message) Indicator {
	flags, _ := msg.Indicator()
	if flags&IndicatorDualFloor == 0 {
		v.indicator = flags &^ (IndicatorNormal | IndicatorQueueing)
	}
	return flags
}

// named returns the talkers that a Floor Taken from a member announces. If it
// gives no SSRC, as older servers may, the one talker's is 0.
func named(from MemberID, now time.Time, msg Message) []talker {
	var list []talker
	aliases, _ := msg.Aliases()
	locations, _ := msg.Locations()
	single, _ := msg.AudioSSRC()
	add := func(s Speaker) {
		alias, location := aliases.At(len(list)), locations.At(len(list))
		if s.SSRC == single && aliases.Len() == 0 {
			alias, _ = msg.Alias()
		}
		if s.SSRC == single && locations.Len() == 0 {
			location, _ = msg.Location()
		}
		list = append(list, talker{since: now, request: request{
			party: party{member: from}, ssrc: s.SSRC,
			user: string(s.User), alias: string(alias), location: slices.Clone(location),
		}})
	}
	for s := range msg.Speakers() {
		if len(list) < maxTalkers && !slices.ContainsFunc(list, func(k talker) bool { return k.ssrc == s.SSRC }) {
			add(s)
		}
	}
	if len(list) == 0 {
		user, _ := msg.GrantedParty()
		add(Speaker{User: user})
	}
	return list
}

// afterTaken returns the talkers there are once a Floor Taken has named these.
func (v *view) afterTaken(msg Message, list []talker) []talker {
	flags := v.noteFlags(msg)
	allowed, ok := msg.Permission()
	v.locked = ok && !allowed
	if msg.audioSSRCs() == nil || flags&IndicatorDualFloor != 0 {
		return v.with(list[0], flags)
	}
	for i := range list {
		list[i] = v.known(list[i], false)
	}
	return list
}

// with returns the talkers there are once k has been announced or granted.
func (v *view) with(k talker, flags Indicator) []talker {
	ordinary, overriding := v.split()
	at := v.bySSRC(k.ssrc)
	if at >= 0 && v.talkers[at].unannounced {
		rest := view{talkers: slices.Concat(v.talkers[:at], v.talkers[at+1:])}
		return rest.with(k, flags)
	}
	k = v.known(k, flags&IndicatorDualFloor != 0)
	switch {
	case k.overriding && at >= 0 && at < len(ordinary):
		return v.talkers // a straggler from before its promotion
	case k.overriding:
		return slices.Concat(ordinary, []talker{k})
	case flags&IndicatorMultiTalker != 0 && at >= 0:
		return v.talkers
	case flags&IndicatorMultiTalker != 0 && len(ordinary) < maxTalkers:
		return slices.Concat(ordinary, []talker{k})
	case at >= 0 && at < len(ordinary), at < 0 && len(ordinary) == 0:
		// This is the talker who is being overridden, if anyone is.
		return slices.Concat([]talker{k}, overriding)
	}
	return []talker{k}
}

// known returns what is already known about k's burst, or else k.
func (v *view) known(k talker, overriding bool) talker {
	if i := v.bySSRC(k.ssrc); i >= 0 && !v.talkers[i].unannounced {
		k = v.talkers[i]
	}
	k.overriding = overriding
	return k
}

// afterIdle returns the talkers that a Floor Idle leaves.
func (v *view) afterIdle(msg Message) []talker {
	if v.noteFlags(msg)&IndicatorDualFloor == 0 {
		return nil
	}
	// A talker known only by its speech may have been the overriding one.
	return slices.DeleteFunc(slices.Clone(v.talkers), func(k talker) bool { return k.overriding || k.unannounced })
}

// released finds the talker that a Floor Release Multi Talker names.
func (v *view) released(msg Message) int {
	if ssrc, ok := msg.AudioSSRC(); ok {
		return v.bySSRC(ssrc)
	}
	user, _ := msg.User()
	return slices.IndexFunc(v.talkers, func(k talker) bool { return len(user) > 0 && k.user == string(user) })
}

// AppendTalkers appends those who have the floor, oldest first.
func (v *view) AppendTalkers(dst []Talker) []Talker {
	for i := range v.talkers {
		if !v.talkers[i].stopped {
			dst = append(dst, v.talkers[i].public())
		}
	}
	return dst
}

// Heard reports when the first and the latest packet of a burst came.
func (v *view) Heard(ssrc SSRC, first, last time.Time) {
	i := v.bySSRC(ssrc)
	if i < 0 || last.IsZero() {
		return
	}
	k := &v.talkers[i]
	if k.first.IsZero() {
		if k.first = latest(first, k.since); !k.restored.IsZero() && !first.Before(k.restored) {
			k.first = k.since // its earlier packets went unrecorded
		}
		// Speech is the best proof that Floor Granted arrived (§6.3.4.4.5).
		k.t20, k.unacked = retry{}, retry{}
	}
	k.last = latest(k.last, latest(last, k.first))
}

// quietSince is when the talker was last heard, or else when it began. Nothing
// can be heard during a restart, so that counts as speech.
func (k *talker) quietSince() time.Time { return latest(latest(k.since, k.restored), k.last) }
