package httpapi

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"mediaproxy/control"
	"mediaproxy/internal/httpd"
)

// shortBody is the most that a shortcut reads.
const shortBody = 16 << 10

// shortcut serves a step of negotiation, which every call takes, without
// checking its body against a schema first. It takes only what is plainly
// right, and leaves all else to huma, which explains what is wrong.
type shortcut struct {
	relays    bool // the body may have a member "to"
	negotiate func(ctx context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error)
}

func shortcuts(api control.API) map[string]shortcut {
	return map[string]shortcut{
		"POST " + leg + "/offer": {relays: true, negotiate: api.Offer},
		"POST " + leg + "/answer": {negotiate: func(ctx context.Context, call control.CallID, leg control.LegID, sdp string, _ control.LegID) (string, error) {
			return api.Answer(ctx, call, leg, sdp)
		}},
	}
}

func (s shortcut) before(long http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		sdp, to, ok := s.read(r)
		if !ok {
			long(w, r)
			return
		}
		sdp, err := s.negotiate(r.Context(), control.CallID(r.PathValue("call")), control.LegID(r.PathValue("leg")), sdp, to)
		if err != nil {
			httpd.Problem(w, statusOf(err), err.Error())
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = huma.DefaultJSONFormat.Marshal(w, description{sdp})
	}
}

// read leaves the body to be read again unless it reports ok.
func (s shortcut) read(r *http.Request) (sdp string, to control.LegID, ok bool) {
	if r.ContentLength <= 0 || r.ContentLength > shortBody || r.Header.Get("Content-Type") != "application/json" {
		return "", "", false
	}
	body := make([]byte, r.ContentLength)
	n, err := io.ReadFull(r.Body, body)
	var members map[string]string
	if err == nil && json.Unmarshal(body, &members) == nil {
		sdp, to = members["sdp"], control.LegID(members["to"])
		if sdp != "" && (len(members) == 1 || len(members) == 2 && to != "" && s.relays) {
			return sdp, to, true
		}
	}
	rest := io.Reader(r.Body)
	if err != nil {
		rest = failed{err}
	}
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body[:n]), rest))
	return "", "", false
}

type failed struct{ err error }

func (f failed) Read([]byte) (int, error) { return 0, f.err }
