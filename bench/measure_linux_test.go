package bench

import (
	"slices"
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch/launchtest"
)

// smallLoad fits the link's ring for a whole measurement, so that nothing is
// lost however busy the machine is.
var smallLoad = load{streams: 10, groups: 3, listeners: 4, callers: 3, members: 12}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestMeasuring(t *testing.T) {
	hoststest.Host(t)
	program := launchtest.Binary(t)
	b, err := openLab(program, smallLoad, 400*time.Millisecond)
	if err != nil {
		hoststest.Missing(t, err.Error())
	}
	defer b.close()
	for _, r := range allRows {
		t.Run(r.name, func(t *testing.T) { testRow(t, b, r) })
	}
	t.Run("faults", func(t *testing.T) { testFaults(t, b) })
	t.Run("SIP faults", func(t *testing.T) { testSIPFaults(t, b) })
	t.Run("report", func(t *testing.T) {
		b.close()
		var out, progress strings.Builder
		o := Options{Program: program, Rows: "fanout/go|floor/go", Rounds: 2, Duration: minDuration, Out: &out, Progress: &progress}
		check(t, run(t.Context(), o, smallLoad))
		for _, name := range []string{"fanout/go", "floor/go"} {
			if !strings.Contains(out.String(), "\n"+name) || strings.Count(progress.String(), name) != 2 {
				t.Errorf("%s is missing from:\n%s%s", name, &progress, &out)
			}
		}
	})
}

func testRow(t *testing.T, b *lab, r row) {
	if r.overSIP() {
		testSIPRow(t, b, r)
		return
	}
	if r.relay == byRTPEngine && rtpengineVersion(t.Context()) == "" {
		hoststest.Missing(t, "rtpengine is not installed")
	}
	s, err := b.measure(t.Context(), r)
	check(t, err)
	copies := smallLoad.streams
	if r.work != relaying {
		copies = smallLoad.groups * smallLoad.listeners
	}
	if intended := float64(copies*streamRate) * b.duration.Seconds(); s.owed != uint64(intended*s.pace+0.5) || s.delivered != s.owed {
		t.Errorf("%v copies intended, at a pace of %v: %d owed, %d delivered", intended, s.pace, s.owed, s.delivered)
	}
	// The proxy's own counts are a second witness to the far end's.
	want := map[relay][2]uint64{byKernel: {s.delivered, 0}, byGo: {0, s.delivered}}[r.relay]
	if got := [2]uint64{s.kernel, s.user}; got != want {
		t.Errorf("the kernel and Go sent %v, want %v", got, want)
	}
	if s.cpu <= 0 {
		t.Errorf("it cost %v", s.cpu)
	}
	for _, trips := range []timings{s.access, s.echo} {
		if r.work == floorAccess && (len(trips.times) == trips.unanswered || slices.Min(trips.times) <= 0) {
			t.Errorf("round trips of %v, %d of them unanswered", trips.times, trips.unanswered)
		}
	}
}

// testFaults shows that loss is counted and that crossed speech is noticed.
func testFaults(t *testing.T, b *lab) {
	r := row{relay: byGo}
	tr, err := b.open(t.Context(), r)
	check(t, err)
	defer tr.close()
	check(t, tr.warm(t.Context()))
	check(t, tr.link.verify(tr.streams))

	swap := func() {
		tr.streams[0].listeners, tr.streams[1].listeners = tr.streams[1].listeners, tr.streams[0].listeners
	}
	swap()
	if err := tr.link.verify(tr.streams); err == nil || !strings.Contains(err.Error(), "not its due") {
		t.Errorf("crossed speech: %v", err)
	}
	swap()

	check(t, tr.subject.api.DeleteCall(t.Context(), callName(0)))
	check(t, tr.warm(t.Context()))
	s, err := tr.sample(t.Context(), b.duration)
	check(t, err)
	if lost, share := s.owed-s.delivered, s.owed/uint64(smallLoad.streams); lost != share && lost != share+1 {
		t.Errorf("one stream in %d has no call, and %d of %d packets are lost", smallLoad.streams, lost, s.owed)
	}
	if err := tr.link.verify(tr.streams); err == nil || !strings.Contains(err.Error(), "1 listeners did not hear") {
		t.Errorf("missing speech: %v", err)
	}
}
