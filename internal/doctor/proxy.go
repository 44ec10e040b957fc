package doctor

import (
	"maps"
	"slices"
)

// dropAdvice is for the drops that mean lost speech or a fault in the set-up.
// The others are what a working proxy does.
var dropAdvice = map[string]struct {
	level        Level
	meaning, fix string
}{
	"receive_queue_full": {Warn, "a socket overflowed", "turn the fast path on, or give the proxy more cores and larger socket buffers"},
	"send_failed":        {Warn, "the host refused a copy", "check the routes to the peers, and lengthen the egress queue"},
	"hold_full":          {Warn, "too much speech came before its Floor Taken", "check that floor messages from the trunk are not lost or late"},
	"too_large":          {Warn, "datagrams were larger than the proxy reads", "have the sender use smaller packets"},
	"wrong_source":       {Note, "packets came from an address in no leg's SDP", "if a peer is behind NAT, give its leg source_ip; otherwise these are strays"},
	"unknown_floor_ssrc": {Note, "floor messages were for no leg", "if they go on, a peer ignores mc_floor_ssrc: do not multiplex it"},
	"unannounced":        {Note, "speech on a shared port had an SSRC that nothing announced", "if a peer is not heard, do not multiplex it"},
}

func (e *exam) checkProxy() {
	if e.ConfigErr != nil {
		e.add("settings", Fail, "correct it; the checks below assume the defaults", "serve would not start: %v", e.ConfigErr)
	}
	s := e.Status
	switch {
	case e.StatusErr != nil:
		e.add("proxy", Fail, "", "%v", e.StatusErr)
		return
	case s == nil:
		e.add("proxy", Note, "", "none answers at %s, so this is about one that this user would start", e.URL)
		return
	case s.Draining:
		e.add("proxy", Warn, "mediaproxy drain --undo", "%s is draining, and refuses new calls", e.URL)
	default:
		e.ok("proxy", "%s answers; calls: %d", e.URL, s.Calls)
	}
	if s.Trouble != "" {
		e.add("state", Fail, "repair the store that --state names; until then a restart loses calls", "%s", s.Trouble)
	}
	switch s.FastPath {
	case "off":
		e.add("fast path", Warn, "remove that cause, and restart the proxy with --fastpath auto", "off: %s", s.FastPathReason)
	default:
		e.ok("fast path", "%s: %s", s.FastPath, s.FastPathReason)
		if s.Packets.User > 1000 && s.Packets.User > s.Packets.Kernel {
			e.add("fast path", Warn, "look for peers on this host, behind a tunnel device, or with no ARP entry, and for fragments",
				"Go has sent %d packets, and the kernel only %d", s.Packets.User, s.Packets.Kernel)
		}
	}
	if s.MaxLegs > 0 && 10*s.Legs >= 8*s.MaxLegs {
		e.add("capacity", Warn, "raise --max-legs", "%d of %d legs are in use", s.Legs, s.MaxLegs)
	}
	if 4*s.FreePorts < s.Ports {
		e.add("capacity", Warn, "widen --ports, or multiplex more legs", "%d ports are bound, and %d free", s.Ports, s.FreePorts)
	}
	if s.Totals.Refused > 0 {
		e.add("capacity", Note, "", "requests refused for a limit or a drain: %d", s.Totals.Refused)
	}
	before := len(e.findings)
	for _, reason := range slices.Sorted(maps.Keys(s.Drops)) {
		if advice, matters := dropAdvice[reason]; matters && s.Drops[reason] > 0 {
			e.add("drops", advice.level, advice.fix, "%d as %s since the start: %s", s.Drops[reason], reason, advice.meaning)
		}
	}
	if len(e.findings) == before {
		e.ok("drops", "none from overload or a wrong address")
	}
}
