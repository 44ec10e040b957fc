package main

import (
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
	"mediaproxy/plane"
)

func TestTheListenerOutlivesItsMediaPlanes(t *testing.T) {
	const token = "s3cret"
	flags := webFlags{HTTP: listenAddr{netip.MustParseAddrPort("127.0.0.1:0")}, Token: token}
	w, err := flags.listen(t.Context(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer w.close()
	expect := func(path, token string, status int, text string) {
		t.Helper()
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+w.address()+path, nil)
		request.Header.Set("Authorization", "Bearer "+token)
		reply, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer reply.Body.Close()
		if body, _ := io.ReadAll(reply.Body); reply.StatusCode != status || !strings.Contains(string(body), text) {
			t.Errorf("%s: got %s %.300s, want %d and %q", path, reply.Status, body, status, text)
		}
	}
	expect("/healthz", "", 503, "starting")
	expect("/", "", 200, "<title>mediaproxy")
	expect("/debug/pprof/goroutine?debug=1", token, 200, "goroutine profile")
	expect("/debug/pprof/cmdline", token, 404, "")
	for range 2 {
		media, err := plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: netip.MustParseAddr("127.65.0.1")}}, Observer: w.observer()})
		if err != nil {
			t.Fatal(err)
		}
		w.registerer().MustRegister(prometheus.NewCounter(prometheus.CounterOpts{Name: "front_end_total"}))
		shut := w.open(media)
		expect("/healthz", "", 200, `"ok"`)
		expect("/metrics", token, 200, "mediaproxy_ready 1")
		expect("/metrics", token, 200, "front_end_total 0")
		for _, path := range []string{"/metrics", "/debug/pprof/", "/debug/pprof/heap", "/v1/status", "/console/dots/status"} {
			expect(path, "wrong", 401, "token")
		}
		feed, err := (&control.Client{URL: "http://" + w.address(), Token: token}).Events(t.Context(), control.FeedOptions{})
		if err != nil {
			t.Fatal(err)
		}
		w.wait("standby")
		shut()
		media.Close()
		if _, err := feed.Next(); err == nil {
			t.Error("a feed outlives its plane")
		}
		expect("/healthz", "", 503, "standby")
		expect("/v1/status", token, 503, "standby")
		expect("/metrics", token, 200, "mediaproxy_ready 0")
	}
}

func TestHTTPFlagsThatCannotWorkStopTheStart(t *testing.T) {
	loopback := listenAddr{netip.MustParseAddrPort("127.0.0.1:0")}
	for _, c := range []struct {
		flags webFlags
		cause string
	}{
		{webFlags{HTTP: listenAddr{netip.MustParseAddrPort("0.0.0.0:0")}}, "--token"},
		{webFlags{HTTP: loopback, HTTPCert: "a.pem"}, "--http-key"},
		{webFlags{HTTP: loopback, HTTPClientCA: "a.pem"}, "--http-cert"},
		{webFlags{HTTP: loopback, HTTPCert: "missing.pem", HTTPKey: "missing.key"}, "missing.pem"},
	} {
		if _, err := c.flags.listen(t.Context(), slog.Default()); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%+v: got %v", c.flags, err)
		}
	}
}
