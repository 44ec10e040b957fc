package bench

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch/launchtest"
)

// tinyLoad fits every queue on its way for a whole measurement, so that nothing
// is lost however busy the machine is.
var tinyLoad = load{
	streams: 10, listeners: 4, audience: 12, crowd: 24, sizes: []int{1100}, legs: []int{10, 60},
	calls: 10, callers: 3, members: 12, lowRate: 500, topRate: 1000, patience: time.Second,
	floodRate: 500, restored: 60, sessions: 30, keyed: 5,
}

func TestMeasuring(t *testing.T) {
	program := launchtest.Binary(t)
	t.Run("isolated", func(t *testing.T) { testIsolated(t, program) })
	t.Run("loopback", func(t *testing.T) { testLoopback(t, program) })
	t.Run("target", func(t *testing.T) { testTarget(t, program) })
}

func tinyLab(t *testing.T, program, rows string, churn time.Duration) (*lab, []*result) {
	b, err := newLab(Options{Program: program, Rows: rows, Rounds: 1, Duration: 2 * minDuration, Churn: churn}, tinyLoad)
	check(t, err)
	results, err := selectRows(b.suites(), b.Options)
	check(t, err)
	return b, results
}

// testIsolated takes each relay and each kind of work at least once.
func testIsolated(t *testing.T, program string) {
	hoststest.Host(t)
	b, results := tinyLab(t, program, `^relay/(xdp|tc|tc-dedicated|go)$|^fanout/4/(tc|go|go-dedicated|rtpengine)$|^fanout/1100/bare-tc|`+
		`^rate/(tc|bare-xdp|bare-go)|^floor/tc|^scale/60/(tc|rtpengine)|^sip/|`+
		`^setup/tc-ng-stored|^sessions/|^protection/tc|^flood/tc|^restart/|^takeover/`, time.Second)
	check(t, b.open(t.Context(), results))
	defer b.close()
	if b.machine == nil {
		hoststest.Missing(t, b.notInside)
	}
	testRows(t, b, results)
	t.Run("faults", func(t *testing.T) { testFaults(t, b) })
	t.Run("SIP faults", func(t *testing.T) { testSIPFaults(t, b) })
}

// testLoopback has the lab of a user who is not root.
func testLoopback(t *testing.T, program string) {
	b, results := tinyLab(t, program, `^relay/go-dedicated$`, 0)
	if rtpengineVersion(t.Context()) == "" {
		b.notRunning[byRTPEngine] = noRTPEngine
	}
	testRows(t, b, results[:2]) // the third is the bare forwarder
	t.Run("faults", func(t *testing.T) { testFaults(t, b) })
}

func testRows(t *testing.T, b *lab, results []*result) {
	for _, r := range results {
		t.Run(r.name, func(t *testing.T) {
			if why := b.lacks(r.row); why != "" {
				hoststest.Missing(t, why)
			}
			if strings.HasPrefix(r.name, "sip/") {
				b.Duration = time.Second // for SIPp to start and complete a call
				defer func() { b.Duration = 2 * minDuration }()
			}
			s, err := r.measure(t.Context())
			check(t, err)
			checkSample(t, b, r, s)
		})
	}
}

// checkSample looks at counts, and at no speed.
func checkSample(t *testing.T, b *lab, r *result, s sample) {
	want := map[metric]float64{}
	var positive []metric
	switch r.suite.name {
	case "relay", "fanout":
		want[lossPercent], positive = 0, []metric{packetRate, packetCost}
		if b.machine == nil {
			positive = []metric{packetRate}
		}
		if r.relay.inKernel() {
			want[byGoPercent] = 0
		}
	case "rate":
		timed := 0
		for _, step := range s.steps {
			timed += step.Timed // the listener's socket has checked their checksums
		}
		if timed == 0 {
			t.Errorf("no packet was timed in %+v", s.steps)
		}
	case "setup":
		positive = []metric{plainCalls, sharedCalls}
	case "sessions":
		if positive = []metric{completeCalls, heardMedian}; r.once {
			want[sessionCount], want[extraPorts], positive = float64(b.load.sessions), 0, []metric{sessionBytes, sessionRSS}
		}
	case "protection":
		positive = []metric{accessCount, clearMedian, protectedMedian, ofClear}
	case "flood":
		want[lossPercent], want[byGoPercent], positive = 0, 0, []metric{junkRatio, packetRate}
	case "restart":
		if positive = []metric{speechGap, floorGap}; r.once {
			want[legCount], positive = float64(b.load.restored), []metric{restartSlowest, stateAtEnd}
		}
	case "churn":
		positive = []metric{rssGrowth, heapGrowth, stateGrowth, churnCalls}
	case "floor":
		positive = []metric{accessCount, accessMedian, echoMedian}
	case "scale":
		legs := s.figures[legCount]
		want[lossPercent], want[portCount], positive = 0, 2*legs, []metric{legCount, rssBytes, packetCost, plainCalls}
		if r.relay != byRTPEngine {
			want[portCount], positive = 6, append(positive, heapBytes, mapBytes, sdpBytes, accessP99, accessInGC)
		}
	case "sip":
		if positive = []metric{completeCalls}; !r.sipp {
			want[failedCalls] = 0
		}
	}
	for m, value := range want {
		if got, ok := s.figures[m]; !ok || got != value {
			t.Errorf("%s is %v, want %v; notes: %q", m.unit, got, value, s.notes)
		}
	}
	for _, m := range positive {
		if got := s.figures[m]; !(got > 0) || math.IsInf(got, 0) {
			t.Errorf("%s is %v", m.unit, got)
		}
	}
}

// testFaults shows that loss is counted and that crossed speech is noticed.
func testFaults(t *testing.T, b *lab) {
	ctx := t.Context()
	tr, err := b.start(ctx, plan{relay: byGo})
	check(t, err)
	defer func() { check(t, tr.close(ctx)) }()
	streams, err := tr.relayedStreams(ctx, tinyLoad.streams, shared, up, down)
	check(t, err)
	check(t, tr.warm(ctx, streams))
	check(t, tr.verify(streams))

	check(t, tr.DeleteCall(ctx, tr.callName(0)))
	y, err := tr.carry(ctx, speech(streams, b.Duration))
	check(t, err)
	// The proxy's own count is a second witness to the peers'.
	if lost, share := y.owed-y.delivered, y.owed/uint64(len(streams)); lost != share && lost != share+1 || y.user != y.delivered {
		t.Errorf("one stream in %d has no call: %d of %d packets are lost, and the proxy sent %d", len(streams), lost, y.owed, y.user)
	}
	if err := tr.verify(streams); err == nil || !strings.Contains(err.Error(), "1 listeners did not hear") {
		t.Errorf("missing speech: %v", err)
	}
	streams[0].listeners, streams[1].listeners = streams[1].listeners, streams[0].listeners
	if err := tr.verify(streams); err == nil || !strings.Contains(err.Error(), "not its due") {
		t.Errorf("crossed speech: %v", err)
	}
}

// testTarget makes whole runs against a proxy that has a call of its own.
func testTarget(t *testing.T, program string) {
	ctx := t.Context()
	proxy, err := startOnLoopback(ctx, program, plan{relay: byGo})
	check(t, err)
	defer proxy.stop()
	_, err = proxy.api.PutLeg(ctx, "theirs", "leg", control.LegSettings{})
	check(t, err)
	asFound := func() {
		t.Helper()
		if status, err := proxy.api.Status(ctx); err != nil || status.Calls != 1 {
			t.Errorf("the target has %d calls: %v", status.Calls, err)
		}
	}
	var out strings.Builder
	o := Options{Target: proxy.api.URL, Token: proxy.api.Token, Rounds: 1, Duration: 2 * minDuration, Format: "json", Dir: t.TempDir(), Out: &out}
	check(t, run(ctx, o, tinyLoad))
	asFound()
	var document struct {
		LeftOut []omission `json:"left_out"`
		Rows    []jsonRow
	}
	check(t, json.Unmarshal([]byte(out.String()), &document))
	var names []string
	for _, row := range document.Rows {
		names = append(names, row.Name)
		if loss := row.Figures[lossPercent.unit]; loss.High > 0 && row.Suite != "floor" {
			t.Errorf("%s: %q", row.Name, row.Notes)
		}
	}
	if got, want := strings.Join(names, " "), "relay/target relay/target-dedicated fanout/4/target rate/target setup/target floor/target"; got != want {
		t.Errorf("measured %s, want %s", got, want)
	}
	if len(document.LeftOut) != 1 || document.LeftOut[0].Reason != onlyOutside {
		t.Errorf("left out %v", document.LeftOut)
	}
	_, err = os.Stat(filepath.Join(o.Dir, "setup.svg"))
	check(t, err)

	interrupted, interrupt := context.WithCancel(ctx)
	go func() {
		defer interrupt()
		for status, err := proxy.api.Status(interrupted); err == nil && status.Calls < 5; {
			status, err = proxy.api.Status(interrupted)
		}
	}()
	o.Duration, o.Out = maxDuration, io.Discard
	if err := run(interrupted, o, tinyLoad); !errors.Is(err, context.Canceled) {
		t.Errorf("after an interrupt: %v", err)
	}
	asFound()

	o.Token = "wrong"
	if err := run(ctx, o, tinyLoad); !errors.Is(err, control.ErrUnauthorized) {
		t.Errorf("with a wrong token: %v", err)
	}
}
