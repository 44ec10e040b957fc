package bench

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// goal is a bound on one figure of one row.
type goal struct {
	row     string
	metric  metric
	atLeast bool
	limit   float64
}

func atMost(row string, m metric, limit float64) goal  { return goal{row, m, false, limit} }
func atLeast(row string, m metric, limit float64) goal { return goal{row, m, true, limit} }

// goals are what the proxy is meant to achieve.
func goals(l load) (list []goal) {
	for _, row := range []string{"relay/xdp", "relay/xdp-dedicated", "relay/tc", "relay/tc-dedicated"} {
		list = append(list, atMost(row, ofRTPEngine, 1.0/10), atMost(row, ofBare, 1.25))
	}
	crowd, largest := rowName(crowdPrefix(l), byTC, shared), scaleName(slices.Max(l.legs), byTC)
	groups := fmt.Sprintf("fanout/%d", l.listeners)
	return append(list,
		atMost("relay/go", ofRTPEngine, 1.0/3),
		atMost("relay/go-dedicated", ofRTPEngine, 1/1.5),
		atMost(rowName(groups, byTC, shared), ofRTPEngine, 1.0/20),
		atMost(rowName(groups, byGo, shared), ofRTPEngine, 1.0/6),
		atMost("floor/tc", accessP99, 1000),
		atLeast(crowd, packetRate, float64(l.crowd*streamRate)),
		atMost(crowd, lossPercent, 0),
		atMost(crowd, corePercent, 100),
		atMost(crowd, ofRTPEngine, 1.0/30),
		atMost(largest, portCount, 6),
		atMost(largest, liveBytes, 1024),
		atMost(largest, ofSmallest, 1.5),
		atLeast("setup/tc", timesRTPEngine, 2),
		atLeast("setup/tc-ng", timesRTPEngine, 3),
		atLeast("setup/tc-ng", sharedTimes, 3),
		atLeast("setup/tc-stored", timesRTPEngine, 1),
		atLeast("setup/tc-ng-stored", timesRTPEngine, 1),
		atLeast(largest, ofEmpty, 1/1.5),
		atLeast(largest, ofEmptyMuxed, 1/1.5),
		atMost(largest, accessP99, 1000),
		atLeast("sip/calls", plainCalls, 1000),
		atLeast("sip/calls-by-sipp", plainCalls, 1000),
		atMost("sip/ring", ringSlowest, 300),
		atMost(idleName(l), extraPorts, 0),
		atMost(idleName(l), sessionBytes, 4096),
		atMost("protection/tc", ofClear, 1.5),
		atMost("flood/xdp", lossPercent, 0),
		atMost("flood/tc", lossPercent, 0),
		atMost(restartName(l), restartSlowest, 2000),
		atMost(takeOverRow, speechGap, 1000),
		atMost(takeOverRow, floorGap, 1000),
	)
}

// churnGoals take a tenth for flat. A run without churn does not list them.
func churnGoals(d time.Duration) []goal {
	if d == 0 {
		return nil
	}
	return []goal{atMost(churnRow, rssGrowth, 1.1), atMost(churnRow, stateGrowth, 1.1)}
}

const notMeasured = "not measured"

// judgement is how a goal fared.
type judgement struct {
	goal    goal
	Row     string   `json:"row"`
	Figure  string   `json:"figure"`
	Bound   string   `json:"bound"` // at most, or at least
	Limit   float64  `json:"limit"`
	Value   *float64 `json:"value,omitempty"`
	Verdict string   `json:"verdict"`
}

// judge counts a goal as plainly met only if the whole load was carried, by the
// path that the row is named for, and by the row that it is compared with.
func (rep *report) judge(g goal) judgement {
	j := judgement{goal: g, Row: g.row, Figure: g.metric.unit, Bound: "at most", Limit: g.limit, Verdict: notMeasured}
	if g.atLeast {
		j.Bound = "at least"
	}
	r := rep.find(g.row)
	figure, ok := r.figure(g.metric)
	if !ok {
		return j
	}
	value := g.metric.value(figure)
	j.Value = &value
	limit := g.limit
	if g.metric == packetRate {
		limit *= minPace // the generator sets it, and never sends more than it should
	}
	caveats := r.caveats()
	for _, q := range r.ratios {
		if base := rep.find(q.base); q.as == g.metric && len(base.caveats()) > 0 {
			caveats = append(caveats, fmt.Sprintf("against %s %s", base.name, strings.Join(base.caveats(), " and ")))
		}
	}
	verdict, link := "met", ", but "
	if g.atLeast && value < limit || !g.atLeast && value > limit {
		verdict, link = "missed", ", "
	}
	if j.Verdict = verdict; len(caveats) > 0 {
		j.Verdict += link + strings.Join(caveats, ", ")
	}
	return j
}
