package httpapi_test

import (
	"fmt"
	"net/http/httptest"
	"net/netip"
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
