package logs

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mediaproxy/control"
	"mediaproxy/plane"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func asJSON(out io.Writer) slog.Handler { return slog.NewJSONHandler(out, nil) }

type line struct {
	Msg, Call, Reason, Role string
	Legs, Lines, N          int
	Duration                *int `json:"duration_ms"`
}

func decode(t *testing.T, lines *json.Decoder) (l line) {
	t.Helper()
	if err := lines.Decode(&l); err != nil {
		t.Fatal(err)
	}
	return l
}

func TestABlockedReaderLosesLinesAndIsToldHowMany(t *testing.T) {
	reader, out := io.Pipe()
	h := NewHandler(out, asJSON)
	const sent = 1000 // and more than twice the queue
	log, padding := slog.New(h).With("part", "test"), strings.Repeat("x", queueSize/400)
	for n := range sent {
		log.Info("line", "n", n, "padding", padding)
	}
	h.Flush(time.Millisecond) // it must give up
	go func() {
		h.Flush(time.Minute)
		_ = out.Close()
	}()
	got, told, last := 0, 0, -1
	for lines := json.NewDecoder(reader); lines.More(); {
		switch l := decode(t, lines); {
		case l.Msg != "line":
			told += l.Lines
		case l.N <= last:
			t.Fatalf("line %d comes after %d", l.N, last)
		default:
			got, last = got+1, l.N
		}
	}
	if got+told != sent || told < sent/5 || uint64(told) != h.Dropped() {
		t.Errorf("got %d lines and word of %d more; %d were counted", got, told, h.Dropped())
	}
}

func newPlane(t *testing.T) *plane.Plane {
	p, err := plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: netip.MustParseAddr("127.64.0.1")}}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

func makeCall(t *testing.T, p *plane.Plane, name control.CallID) {
	settings := control.CallSettings{Role: control.Controlling, Legs: map[control.LegID]control.LegSettings{"a": {}, "b": {}}}
	if _, err := p.PutCall(t.Context(), name, settings); err != nil {
		t.Fatal(err)
	}
	if err := p.DeleteCall(t.Context(), name); err != nil {
		t.Fatal(err)
	}
}

func TestEachCallHasOneRecord(t *testing.T) {
	reader, out := io.Pipe()
	p, lines := newPlane(t), json.NewDecoder(reader)
	defer RecordCalls(p, slog.New(asJSON(out)))()
	defer reader.Close()
	for _, name := range []control.CallID{"one", `" reason=idle {"msg":"`} {
		makeCall(t, p, name)
		if l := decode(t, lines); l.Msg != "call ended" || l.Call != string(name) || l.Reason != "deleted" || l.Role != "controlling" || l.Legs != 2 || l.Duration == nil {
			t.Errorf("the record is %+v", l)
		}
	}
}

// cramped is a source whose feeds hold one event.
type cramped struct{ *plane.Plane }

func (c cramped) Events(ctx context.Context, options control.FeedOptions) (control.Feed, error) {
	options.Backlog = 1
	return c.Plane.Events(ctx, options)
}

func TestRecordsGoOnAfterALoss(t *testing.T) {
	reader, out := io.Pipe()
	p, lines := newPlane(t), json.NewDecoder(reader)
	defer RecordCalls(cramped{p}, slog.New(asJSON(out)))()
	defer reader.Close()
	for range 3 {
		makeCall(t, p, "early")
	}
	for l := decode(t, lines); !strings.Contains(l.Msg, "lost"); {
		l = decode(t, lines)
	}
	makeCall(t, p, "late")
	if l := decode(t, lines); l.Call != "late" {
		t.Errorf("the record is %+v", l)
	}
}
