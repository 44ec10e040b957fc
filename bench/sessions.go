package bench

import "fmt"

var (
	heardMedian  = metric{"first-speech-p50-us", "first speech µs", withRange}
	heardP99     = metric{"first-speech-p99-us", "p99", plain}
	ofOnDemand   = metric{"x-on-demand", "× on demand", plain}
	sessionCount = metric{"sessions", "sessions", plain}
	extraPorts   = metric{"extra-ports", "extra ports", plain}
	sessionBytes = metric{"live-B/session", "live B", plain}
	freshBytes   = metric{"fresh-B/session", "at first", plain}
	sessionRSS   = metric{"rss-B/session", "RSS", plain}
	sessionRate  = metric{"sessions/s", "set up/s", plain}
)

func idleName(l load) string { return fmt.Sprintf("sessions/%d-idle", l.sessions) }

func (b *lab) sessionsSuite() suite {
	const onDemand = "sessions/on-demand"
	return suite{
		name: "sessions",
		about: []string{
			"Pre-established sessions: from a private call's REFER, or its INVITE, until the callee hears speech.",
			"Idle ones are set up over SIP. Live bytes are for each: the whole heap, SIP state and SDP included, and the kernel's maps.",
		},
		columns: []metric{heardMedian, heardP99, ofOnDemand, completeCalls, failedCalls, sessionBytes, freshBytes, sessionRSS, sessionCount, extraPorts, sessionRate},
		rows: []row{
			{name: "sessions/refer", relay: byTC, inside: true, ratios: []ratio{{ofOnDemand, heardMedian, onDemand}}, measure: b.signalling(speakingOnSession)},
			{name: onDemand, relay: byTC, inside: true, measure: b.signalling(speakingOnDemand)},
			{name: idleName(b.load), relay: byTC, inside: true, once: true, measure: b.measureIdleSessions},
		},
	}
}
