package httpapi_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
)

// echo is an API that replies with what it was asked.
type echo struct{ control.API }

func (echo) Offer(_ context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error) {
	switch sdp {
	case "refuse":
		return "", &control.Error{Kind: control.ErrConflict, Detail: "not now"}
	case "nothing":
		return "", nil
	}
	return string(call) + "|" + string(leg) + "|" + sdp + "|" + string(to), nil
}

func (e echo) Answer(ctx context.Context, call control.CallID, leg control.LegID, sdp string) (string, error) {
	return e.Offer(ctx, call, leg, sdp, "answer")
}

// FuzzTheShortcutChangesNoReply sends each body with a length, and without one, which goes the long way.
func FuzzTheShortcutChangesNoReply(f *testing.F) {
	for _, body := range []string{
		`{"sdp": "v=0\r\n<&>\u2028", "to": "b"}`, `{"sdp": "v=0"} `, `{"sdp": "refuse"}`, `{"sdp": "nothing"}`, `{"SDP": "x"}`, `{"sdp": ""}`,
		`{"sdp": "x", "to": null}`, `{"sdp": "x", "to": ""}`, `{"sdp": null}`, `{"sdp": "x", "sdp": null}`, `{"sdp": "x", "sdp": "y"}`, `{"sdp": 1}`,
		`{"sdp": "x", "too": "b"}`, `{"sdp": "x"}}`, `{"sdp": "x"} {}`, `{"sdp": "x"`, "{\"sdp\": \"\xff\"}", `{}`, `null`, `[]`, ``,
	} {
		f.Add(body, "application/json")
	}
	f.Add(`{"sdp": "x"}`, "text/plain")
	f.Add(`{"sdp": "x"}`, "")
	handler := httpapi.NewHandler(echo{}, "")
	f.Fuzz(func(t *testing.T, body, contentType string) {
		for _, step := range []string{"offer", "answer"} {
			ask := func(length int) string {
				r, reply := httptest.NewRequest(http.MethodPost, "http://localhost/v1/calls/c%2F1/legs/a/"+step, strings.NewReader(body)), httptest.NewRecorder()
				r.Header.Set("Content-Type", contentType)
				r.ContentLength = int64(length)
				handler.ServeHTTP(reply, r)
				if reply.Code == http.StatusUnprocessableEntity { // its causes come in any order
					return "422"
				}
				return fmt.Sprint(reply.Code, reply.Header(), reply.Body)
			}
			if short, long := ask(len(body)), ask(-1); short != long {
				t.Errorf("%s %q: got %s, but the long way gives %s", step, body, short, long)
			}
		}
	})
}
