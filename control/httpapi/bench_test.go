package httpapi_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
	"mediaproxy/plane"
)

// BenchmarkSetUp is one client's relayed call, client and server in one process.
func BenchmarkSetUp(b *testing.B) {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	p, err := plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: netip.MustParseAddr("127.62.0.1")}}, MaxLegs: 1 << 24})
	check(err)
	defer p.Close()
	server := httptest.NewServer(httpapi.NewHandler(p, token))
	defer server.Close()
	c, n := control.Client{URL: server.URL, Token: token, HTTP: server.Client()}, 0
	b.ReportAllocs()
	for b.Loop() {
		n++
		call := control.CallID(fmt.Sprint(n))
		_, err := c.PutLeg(b.Context(), call, "b", control.LegSettings{Multiplex: true})
		check(err)
		_, err = c.Offer(b.Context(), call, "a", sdp, "b")
		check(err)
		_, err = c.Answer(b.Context(), call, "b", sdp)
		check(err)
	}
}

// BenchmarkHandler is an offer and its answer without net/http's server and client.
func BenchmarkHandler(b *testing.B) {
	handler, body := httpapi.NewHandler(echo{}, token), fmt.Sprintf(`{"sdp": %q}`, strings.Repeat(sdp, 3))
	var requests []*http.Request
	for _, step := range []string{"offer", "answer"} {
		r := httptest.NewRequest(http.MethodPost, "/v1/calls/c/legs/a/"+step, strings.NewReader(body))
		r.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
		requests = append(requests, r)
	}
	b.ReportAllocs()
	for b.Loop() {
		for _, r := range requests {
			reply := httptest.NewRecorder()
			r.Body = io.NopCloser(strings.NewReader(body))
			if handler.ServeHTTP(reply, r); reply.Code != http.StatusOK {
				b.Fatal(reply.Body)
			}
		}
	}
}
