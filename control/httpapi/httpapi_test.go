package httpapi_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
	"mediaproxy/plane"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	token = "s3cret"
	sdp   = "v=0\r\nc=IN IP4 127.62.0.2\r\nm=audio 7000 RTP/AVP 8\r\nm=application 7002 udp MCPTT\r\na=fmtp:MCPTT mc_floor_ssrc=1\r\n"
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func newPlane(t *testing.T) *plane.Plane {
	p := must(plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: netip.MustParseAddr("127.62.0.1")}}, MaxLegs: 4}))(t)
	t.Cleanup(p.Close)
	return p
}

func serve(t *testing.T, api control.API) *control.Client {
	server := httptest.NewServer(httpapi.NewHandler(api, token))
	t.Cleanup(server.Close)
	return &control.Client{URL: server.URL, Token: token, HTTP: server.Client()}
}

// raw makes a request as curl would.
func raw(t *testing.T, c *control.Client, method, path, body string, headers ...string) (status int, kind, text string) {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), method, c.URL+path, strings.NewReader(body)))(t)
	headers = append([]string{"Authorization", "Bearer " + token, "Content-Type", "application/json"}, headers...)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := c.HTTP.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, response.Header.Get("Content-Type"), string(must(io.ReadAll(response.Body))(t))
}

func TestTheClientReachesEveryMethod(t *testing.T) {
	local := newPlane(t)
	remote, ctx := serve(t, local), t.Context()
	const call, leg = control.CallID("a84b/4c?76e#66%71 0@é"), control.LegID("..")
	feed := must(remote.Events(ctx, control.FeedOptions{}))(t)

	settings := control.LegSettings{User: "<b>ann</b>", MaxPriority: new(uint8(0)), Acks: new(false)}
	must(remote.PutCall(ctx, call, control.CallSettings{Role: control.Controlling, Floor: &control.FloorPolicy{T1: 6000}}))(t)
	if got := must(remote.PutLeg(ctx, call, leg, settings))(t); !reflect.DeepEqual(got.LegSettings, settings) || got.ID != leg {
		t.Errorf("the leg is %+v", got)
	}
	if answer := must(remote.Offer(ctx, call, leg, sdp, ""))(t); !strings.Contains(answer, "127.62.0.1") {
		t.Errorf("the answer is %q", answer)
	}
	must(remote.Invite(ctx, call, "bob"))(t)
	if err := remote.Rollback(ctx, call, "bob"); err != nil {
		t.Fatal(err)
	}
	must(remote.Invite(ctx, call, "bob"))(t)
	must(remote.Answer(ctx, call, "bob", strings.ReplaceAll(sdp, "700", "800")))(t)
	if talkers := must(remote.Floor(ctx, call, control.FloorGrant, leg))(t).Talkers; len(talkers) != 1 || talkers[0].Leg != leg {
		t.Errorf("the talkers are %+v", talkers)
	}
	if got, want := must(remote.Call(ctx, call))(t), must(local.Call(ctx, call))(t); !reflect.DeepEqual(got.Legs, want.Legs) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if list := must(remote.Calls(ctx, control.Page{}))(t); len(list.Calls) != 1 || must(remote.Status(ctx))(t).Legs != 2 {
		t.Errorf("the list is %+v", list)
	}
	if err := errors.Join(remote.DeleteLeg(ctx, call, leg), remote.DeleteCall(ctx, call), remote.DeleteCall(ctx, call)); err != nil {
		t.Fatal(err)
	}
	if _, err := remote.Call(ctx, call); !errors.Is(err, control.ErrNotFound) {
		t.Errorf("got %v", err)
	}
	for seq := uint64(1); ; seq++ {
		e := must(feed.Next())(t)
		if e.Seq != seq || e.Call != call || seq == 1 && e.Type != control.CallCreated {
			t.Fatalf("event %d is %+v", seq, e)
		}
		if e.Type == control.CallEnded {
			break
		}
	}
}

func TestEveryRefusalIsAProblemThatNamesItsCause(t *testing.T) {
	local := newPlane(t)
	c := serve(t, local)
	const call, leg = "/v1/calls/c", "/v1/calls/c/legs/a"
	for _, bad := range []struct {
		method, path, body string
		status             int
		cause              string
		headers            []string
	}{
		{"GET", "/v1/status", "", 401, "token", []string{"Authorization", "Bearer wrong"}},
		{"GET", "/openapi.json", "", 401, "token", []string{"Authorization", token}},
		{"PUT", call, "{}", 403, "origin", []string{"Sec-Fetch-Site", "cross-site"}},
		{"GET", "/v2/status", "", 404, "/v2/status", nil},
		{"PATCH", call, "", 405, "PATCH", nil},
		{"GET", call, "", 404, `"c"`, nil},
		{"GET", "/v1/calls?limit=-1", "", 422, "limit", nil},
		{"PUT", call, "{", 400, "JSON", nil},
		{"PUT", call, "[]", 422, "object", nil},
		{"PUT", call, `{"role": "boss"}`, 422, "role", nil},
		{"PUT", call, `{"rolle": "controlling"}`, 422, "rolle", nil},
		{"PUT", call, `{"role": "controlling", "floor": {"t1_ms": "4s"}}`, 422, "floor.t1_ms", nil},
		{"PUT", call, `{"role": "controlling", "floor": {"t1_ms": 1e30}}`, 422, "t1_ms", nil},
		{"PUT", call, `{"legs": {"a": {"max_priority": 256}}}`, 422, "legs.a.max_priority", nil},
		{"PUT", call, `{"legs": {"a": {}, "b": {}, "c": {}, "d": {}, "e": {}}}`, 503, "4 legs", nil},
		{"PUT", leg, `{"max_priority": -1}`, 422, "max_priority", nil},
		{"PUT", leg, `{"secret_key": "s3cret"}`, 422, "secret_key", nil},
		{"PUT", leg, `{"floor_key": "s3cret"}`, 422, "floor_key", nil},
		{"PUT", leg, `{"floor_key": {"key": ["s3cret"]}}`, 422, "floor_key.key", nil},
		{"PUT", leg, `{"floor_key": {"s3cret": ""}}`, 422, "floor_key", nil},
		{"PUT", leg, `{"floor_key": {"key": "s3cret"`, 400, "JSON", nil},
		{"PUT", call, `{"legs": {"a": {"floor_key": {"key": "s3cret"}, "latch": "on"}}}`, 422, "latch", nil},
		{"PUT", "/v1/sessions/s", `{"floor_key": {"key": "s3cret"}, "user": 1}`, 422, "user", nil},
		{"PUT", "/v1/drain", `{}`, 422, "draining", nil},
		{"GET", call + "/capture", "", 404, `"c"`, nil},
		{"GET", call + "/history", "", 404, `"c"`, nil},
		{"POST", leg + "/disconnect", `{"cause": "bored"}`, 422, "cause", nil},
		{"POST", leg + "/answer", `{"sdp": "v=0", "to": "b"}`, 422, "to", nil},
		{"PUT", "/v1/calls/%0A", `{}`, 422, "name", nil},
		{"POST", leg + "/offer", `{"to": "b"}`, 422, "SDP is empty", nil},
		{"POST", leg + "/offer", `{"sdp": "v=0\nx", "to": "b"}`, 422, "line 2", nil},
		{"POST", leg + "/rollback", "", 404, `"c"`, nil},
		{"POST", call + "/floor/seize", "{}", 422, "action", nil},
	} {
		status, kind, text := raw(t, c, bad.method, bad.path, bad.body, bad.headers...)
		var problem struct{ Detail string }
		if json.Unmarshal([]byte(text), &problem) != nil || status != bad.status || kind != "application/problem+json" ||
			!strings.Contains(problem.Detail, bad.cause) || strings.Contains(text, token) {
			t.Errorf("%s %s %s: got %d %s %s", bad.method, bad.path, bad.body, status, kind, text)
		}
	}
	if s := must(local.Status(t.Context()))(t); s.Calls+s.Legs != 0 {
		t.Errorf("left behind: %+v", s)
	}
}

func TestHealthNeedsNoTokenAndOpenAPIHasEveryRoute(t *testing.T) {
	c := serve(t, newPlane(t))
	if status, _, _ := raw(t, c, "GET", "/healthz", "", "Authorization", ""); status != http.StatusOK {
		t.Errorf("/healthz answers %d", status)
	}
	_, _, text := raw(t, c, "GET", "/openapi.json", "")
	var spec struct {
		Paths map[string]map[string]json.RawMessage
	}
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		t.Fatal(err)
	}
	operations := 0
	for _, methods := range spec.Paths {
		operations += len(methods)
	}
	if want := reflect.TypeFor[control.API]().NumMethod() + 1; operations != want {
		t.Errorf("%d operations are described, want %d", operations, want)
	}
}

// lagging is a plane whose feeds hold a single event, and are full at once.
type lagging struct{ *plane.Plane }

func (l lagging) Events(ctx context.Context, _ control.FeedOptions) (control.Feed, error) {
	feed, err := l.Plane.Events(ctx, control.FeedOptions{Backlog: 1})
	_, _ = l.PutCall(ctx, "one", control.CallSettings{})
	_, _ = l.PutCall(ctx, "two", control.CallSettings{})
	return feed, err
}

func TestAReaderThatFallsBehindIsToldSo(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	feed := must(serve(t, lagging{newPlane(t)}).Events(ctx, control.FeedOptions{}))(t)
	must(feed.Next())(t)
	if _, err := feed.Next(); !errors.Is(err, control.ErrLagging) {
		t.Errorf("got %v", err)
	}
}
