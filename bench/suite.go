package bench

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// suites lists everything that can be measured, in the order of the report. A
// new suite needs a line here, and one in goals if it has any.
func (b *lab) suites() []suite {
	return []suite{
		b.relaySuite(),
		b.fanOutSuite(),
		b.rateSuite(),
		b.setUpSuite(),
		b.floorSuite(),
		b.scaleSuite(),
		b.sipSuite(),
		b.sessionsSuite(),
		b.protectionSuite(),
		b.floodSuite(),
		b.restartSuite(),
		b.churnSuite(),
	}
}

// suite is a table of the report.
type suite struct {
	name        string
	about       []string // the lines above the table
	aboutInside string   // one more, which holds only on the isolated machine
	columns     []metric // the first two that a row has show as progress; one that no row has is left out
	rows        []row
	charts      []chart
}

// row is a line of a table.
type row struct {
	name     string
	relay    relay
	quick    bool     // it is part of the quick run
	once     bool     // it takes too long to repeat in each round
	inside   bool     // it needs the isolated machine, whatever its relay
	sipp     bool     // it needs SIPp
	programs []string // others that it needs
	ratios   []ratio
	measure  func(context.Context) (sample, error)
}

// ratio makes a figure by dividing one of the row's by that of another row.
type ratio struct {
	as, of metric
	base   string
}

// relay is what carries the packets.
type relay string

const (
	byXDP       relay = "xdp"
	byTC        relay = "tc"
	byGo        relay = "go"
	byTarget    relay = "target"
	byRTPEngine relay = "rtpengine"
	byBareXDP   relay = "bare-xdp"
	byBareTC    relay = "bare-tc"
	byBareGo    relay = "bare-go"
	bySIPp      relay = "sipp" // which answers its own calls, and carries nothing
)

func (r relay) bare() relay    { return "bare-" + r }
func (r relay) isBare() bool   { return strings.HasPrefix(string(r), "bare-") }
func (r relay) inKernel() bool { return r == byXDP || r == byTC }

// load is the size of the work.
type load struct {
	streams   int   // of a relay row
	listeners int   // in a usual group
	audience  int   // listeners in all the groups of a fan-out row
	crowd     int   // the same, in the row that fills a core
	sizes     []int // the other numbers of listeners in a group
	legs      []int // the steps of scale; the first is what the streams need
	calls     int   // the most that one measurement of set-ups makes
	callers   int   // who make SIP calls side by side, each to a partner of its own
	members   int   // of the group that is rung, besides its caller
	lowRate   int   // packets a second, at which the search starts
	topRate   int   // and beyond which it does not go
	floodRate int   // real packets a second under a flood: the generator must manage eleven times as many
	restored  int   // legs in a restart
	sessions  int   // idle ones
	keyed     int   // members of the protected group

	// linger outlasts SIP's transactions (RFC 3261 section 17), which are no part of an idle session.
	linger time.Duration

	// patience is how long packets that are owed are waited for. On a busy
	// machine the relay may not have been run, and they would count as lost.
	patience time.Duration
}

var fullLoad = load{
	streams: 1000, listeners: 50, audience: 3000, crowd: 20_000, sizes: []int{10, 500, 2000},
	legs: []int{1000, 10_000, 100_000, 1_000_000}, calls: 4000, callers: 32, members: 500,
	lowRate: 25_000, topRate: 6_400_000, patience: 250 * time.Millisecond,
	floodRate: 25_000, restored: 100_000, sessions: 100_000, keyed: 200, linger: 34 * time.Second,
}

const (
	streamRate     = 50 // packets a second from each talker
	packetInterval = time.Second / streamRate
	rtpSize        = 74 // a header, and 20 ms of AMR-WB at its highest rate
)

// selectRows returns the rows of a run, and those that they are compared with.
func selectRows(suites []suite, o Options) ([]*result, error) {
	re, err := regexp.Compile(o.Rows)
	if err != nil {
		return nil, fmt.Errorf("rows: %w", err)
	}
	var all []*result
	var names []string
	wanted := map[string]bool{}
	for i := range suites {
		for _, r := range suites[i].rows {
			all, names = append(all, &result{row: r, suite: &suites[i]}), append(names, r.name)
			if r.name == churnRow || re.MatchString(r.name) && (r.quick || o.Full || o.Rows != "") {
				wanted[r.name] = true
				for _, q := range r.ratios {
					wanted[q.base] = true
				}
			}
		}
	}
	if len(wanted) == 0 {
		return nil, fmt.Errorf("no row matches %q; there are %s", o.Rows, strings.Join(names, ", "))
	}
	return slices.DeleteFunc(all, func(r *result) bool { return !wanted[r.name] }), nil
}
