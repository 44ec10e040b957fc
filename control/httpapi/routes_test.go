package httpapi_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/plane"
)

// lender notes what Connect and Disconnect are given.
type lender struct {
	*plane.Plane
	connects    chan control.Connect
	disconnects chan control.Disconnect
}

func (l lender) Connect(ctx context.Context, call control.CallID, leg control.LegID, c control.Connect) error {
	l.connects <- c
	return l.Plane.Connect(ctx, call, leg, c)
}

func (l lender) Disconnect(ctx context.Context, call control.CallID, leg control.LegID, d control.Disconnect) error {
	l.disconnects <- d
	return l.Plane.Disconnect(ctx, call, leg, d)
}

func TestASessionIsLentOverHTTP(t *testing.T) {
	local := lender{newPlane(t), make(chan control.Connect, 1), make(chan control.Disconnect, 1)}
	remote, ctx := serve(t, local), t.Context()
	const name = control.SessionID("ann/1")
	must(remote.PutSession(ctx, name, control.LegSettings{User: "sip:ann@lab.example"}))(t)
	if answer := must(remote.OfferSession(ctx, name, sdp))(t); answer == "" || answer != must(remote.Session(ctx, name))(t).SDP {
		t.Errorf("the answer is %q", answer)
	}
	if leg := must(remote.Borrow(ctx, "c", "a", control.Loan{Session: name, Requested: true}))(t); leg.Session != name {
		t.Errorf("the leg is %+v", leg)
	}
	must(remote.Offer(ctx, "c", "a", "", "b"))(t)
	must(remote.Answer(ctx, "c", "b", strings.ReplaceAll(sdp, "700", "800")))(t)
	connect := control.Connect{Identity: "sip:c@lab.example", AnswerState: "confirmed", KeyMessage: []byte{0, 255}}
	if err := remote.Connect(ctx, "c", "a", connect); err != nil || !reflect.DeepEqual(<-local.connects, connect) {
		t.Errorf("Connect is spoilt: %v", err)
	}
	for match, want := range map[string]int{"ann@": 1, "bob@": 0} {
		if list := must(remote.Sessions(ctx, control.Page{Match: match, Active: true}))(t); len(list.Sessions) != want {
			t.Errorf("%q finds %+v", match, list)
		}
	}
	disconnect := control.Disconnect{Cause: control.CauseAlone}
	if err := remote.Disconnect(ctx, "c", "a", disconnect); err != nil || <-local.disconnects != disconnect {
		t.Errorf("Disconnect is spoilt: %v", err)
	}
	if err := remote.DeleteSession(ctx, name); err != nil {
		t.Fatal(err)
	}
	if _, err := remote.Session(ctx, name); !errors.Is(err, control.ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestAKeyIsNeverShown(t *testing.T) {
	const key, salt = "5ec2e75ec2e75ec2e75ec2e75ec2e7aa", "5ec2e75ec2e75ec2e75ec2e7"
	c := serve(t, newPlane(t))
	settings := func(key string) string {
		return `{"floor_key": {"key": "` + key + `", "salt": "` + salt + `", "mki": "00000001"}}`
	}
	for _, step := range []struct {
		method, path, body string
		status             int
	}{
		{"PUT", "/v1/calls/c/legs/a", settings(key), 200}, {"PUT", "/v1/calls/c", `{"legs": {"b": ` + settings(key) + `}}`, 200},
		{"PUT", "/v1/calls/c/legs/a", settings(key + "aa"), 422}, {"PUT", "/v1/calls/c/legs/a", settings(key[2:] + "zz"), 422},
		{"GET", "/v1/calls/c", "", 200}, {"PUT", "/v1/sessions/s", settings(key), 200}, {"GET", "/v1/sessions", "", 200},
	} {
		status, _, text := raw(t, c, step.method, step.path, step.body)
		if status != step.status || strings.Contains(text, "5ec2e7") || status == 200 && !strings.Contains(text, `"protected":true`) {
			t.Errorf("%+v: got %d %s", step, status, text)
		}
	}
}

func TestEventsAndListsAreFiltered(t *testing.T) {
	remote, ctx := serve(t, newPlane(t)), t.Context()
	feed := must(remote.Events(ctx, control.FeedOptions{Call: "b&c", Types: []control.EventType{control.FloorIdle, control.CallEnded}}))(t)
	calls := []control.CallID{"a", "b&c"}
	for _, call := range calls {
		must(remote.PutCall(ctx, call, control.CallSettings{}))(t)
	}
	for page, want := range map[control.Page]int{{}: 2, {Match: "&"}: 1, {Active: true}: 0} {
		if list := must(remote.Calls(ctx, page))(t); len(list.Calls) != want {
			t.Errorf("%+v finds %+v", page, list)
		}
	}
	if history := must(remote.History(ctx, "a"))(t); history.Now.IsZero() {
		t.Errorf("the history is %+v", history)
	}
	if err := errors.Join(remote.DeleteCall(ctx, calls[0]), remote.DeleteCall(ctx, calls[1])); err != nil {
		t.Fatal(err)
	}
	if e := must(feed.Next())(t); e.Call != "b&c" || e.Type != control.CallEnded {
		t.Errorf("the first event is %+v", e)
	}
}

// troubled is a plane whose store is away.
type troubled struct{ *plane.Plane }

func (p troubled) Status(ctx context.Context) (control.Status, error) {
	status, err := p.Plane.Status(ctx)
	status.Trouble = "redis://10.0.0.9 is away"
	return status, err
}

func TestHealthSaysWhatIsAmissButNotWhy(t *testing.T) {
	local := newPlane(t)
	c := serve(t, local)
	expect := func(c *control.Client, want string) {
		t.Helper()
		if status, _, text := raw(t, c, "GET", "/healthz", "", "Authorization", ""); status != http.StatusOK || strings.TrimSpace(text) != want {
			t.Errorf("got %d %s, want %s", status, text, want)
		}
	}
	must(c.Drain(t.Context(), true))(t)
	expect(c, `{"status":"draining","draining":true}`)
	must(c.Drain(t.Context(), false))(t)
	expect(c, `{"status":"ok"}`)
	expect(serve(t, troubled{local}), `{"status":"degraded","store_failing":true}`)
}

// piped is an API whose capture the test writes.
type piped struct {
	control.API
	packets *io.PipeReader
}

func (p piped) Capture(context.Context, control.CallID) (io.ReadCloser, error) { return p.packets, nil }

func TestACaptureIsLiveAndALaggingOneBreaksOff(t *testing.T) {
	for end, want := range map[error]error{io.EOF: nil, control.ErrLagging: io.ErrUnexpectedEOF} {
		packets, wire := io.Pipe()
		capture := must(serve(t, piped{newPlane(t), packets}).Capture(t.Context(), "c"))(t)
		must(wire.Write([]byte("packet")))(t)
		must(io.ReadFull(capture, make([]byte, 6)))(t)
		_ = wire.CloseWithError(end)
		if _, err := io.ReadAll(capture); !errors.Is(err, want) {
			t.Errorf("after %v: got %v, want %v", end, err, want)
		}
		_ = capture.Close()
	}
}

func TestACaptureEndsWithItsReader(t *testing.T) {
	remote := serve(t, newPlane(t))
	must(remote.PutCall(t.Context(), "c", control.CallSettings{}))(t)
	capture := must(remote.Capture(t.Context(), "c"))(t)
	must(io.ReadFull(capture, make([]byte, 24)))(t) // pcap's header
	_ = capture.Close()                             // or the server's end would wait for ever
}
