package bench

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// load is the size of the work.
type load struct {
	streams   int // of a relay row
	groups    int // of a fan-out row, each with one talker
	listeners int // in each group
	callers   int // who make SIP calls side by side, each to a partner of its own
	members   int // of the group that is rung, besides its caller
}

var fullLoad = load{streams: 1000, groups: 60, listeners: 50, callers: 32, members: 500}

const (
	streamRate = 50 // packets a second from each talker
	rtpSize    = 74 // a header, and 20 ms of AMR-WB at its highest rate
	floorGoal  = time.Millisecond
	callGoal   = 1000 // set-ups a second
	ringGoal   = 300 * time.Millisecond
)

// work is what a row asks of the relay.
type work uint8

const (
	relaying    work = iota // each stream to one listener
	fanningOut              // each stream to a group
	floorAccess             // fanningOut, while one more group's floor is requested
	calling                 // private calls over SIP, set up and released
	ringing                 // a group call over SIP, until every member rings
)

// relay is what carries the packets.
type relay uint8

const (
	byRTPEngine relay = iota
	byKernel
	byGo
	bySIPp // which answers its own calls, and carries nothing
)

// row is one line of the report.
type row struct {
	name      string
	work      work
	relay     relay
	dedicated bool    // a port pair for each leg, as rtpengine always has
	even      bool    // no interrupt moderation: the relay wakes for each packet
	sipp      bool    // SIPp makes the calls, in place of our lab client
	goal      float64 // how many times cheaper than rtpengine it should be; 0 for no goal
}

// allRows is in the order of measuring, with each baseline among its rows.
var allRows = []row{
	{name: "relay/kernel", relay: byKernel, goal: 7},
	{name: "relay/kernel-dedicated", relay: byKernel, dedicated: true},
	{name: "relay/go", relay: byGo, goal: 2.5},
	{name: "relay/rtpengine", relay: byRTPEngine, dedicated: true},
	{name: "relay/go-dedicated", relay: byGo, dedicated: true, goal: 1.5},
	{name: "fanout/kernel", work: fanningOut, relay: byKernel, goal: 20},
	{name: "fanout/go", work: fanningOut, relay: byGo, goal: 6},
	{name: "even/kernel", relay: byKernel, even: true},
	{name: "even/rtpengine", relay: byRTPEngine, dedicated: true, even: true},
	{name: "even/go", relay: byGo, even: true},
	{name: "floor/kernel", work: floorAccess, relay: byKernel, even: true},
	{name: "floor/go", work: floorAccess, relay: byGo, even: true},
	{name: "floor/kernel-moderated", work: floorAccess, relay: byKernel},
	{name: "sip/calls", work: calling, relay: byKernel},
	{name: "sip/calls-by-sipp", work: calling, relay: byKernel, sipp: true},
	{name: "sip/sipp", work: calling, relay: bySIPp, sipp: true},
	{name: "sip/ring", work: ringing, relay: byKernel},
}

func (r row) overSIP() bool { return r.work == calling || r.work == ringing }

// comparesTo reports whether base is the rtpengine row with r's arrivals, or
// SIPp's beside our rate of calls.
func (r row) comparesTo(base row) bool {
	if r.overSIP() {
		return r.work == calling && r.relay != bySIPp && base.relay == bySIPp
	}
	return r.work != floorAccess && r.relay != byRTPEngine && base.relay == byRTPEngine && base.even == r.even
}

// selectRows returns the rows that match, and the baselines that they need.
func selectRows(pattern string) ([]row, error) {
	re, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("rows: %w", err)
	}
	var rows []row
	var names []string
	for _, r := range allRows {
		needs := func(other row) bool { return other.comparesTo(r) && re.MatchString(other.name) }
		if re.MatchString(r.name) || slices.ContainsFunc(allRows, needs) {
			rows = append(rows, r)
		}
		names = append(names, r.name)
	}
	if len(rows) == 0 {
		return nil, fmt.Errorf("no row matches %q; there are %s", pattern, strings.Join(names, ", "))
	}
	return rows, nil
}
