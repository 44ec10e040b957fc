package metrics_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/ng"
	"mediaproxy/control/sip"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/metrics"
	"mediaproxy/plane"
)

const (
	rules     = "../../deploy/prometheus/alerts.yml"
	dashboard = "../../deploy/grafana/mediaproxy.json"
	manual    = "../../docs/monitoring.md"
)

var here = netip.MustParseAddr("127.66.0.1")

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// proxy has every part that adds metrics.
type proxy struct {
	*plane.Plane
	t       *testing.T
	metrics *metrics.Metrics
}

func newProxy(t *testing.T) *proxy {
	log := slog.New(slog.DiscardHandler)
	m := metrics.New(metrics.Process{Version: "v1.2.3", Log: log, HTTPConnections: func() int { return 2 }, DroppedLogLines: func() uint64 { return 3 }})
	p := &proxy{must(plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: here}}, MaxLegs: 10, FastPath: "off", Observer: m})), t, m}
	t.Cleanup(p.Close)
	t.Cleanup(m.Watch(p))

	registry, port := m.FrontEnds(), netip.AddrPortFrom(here, 0)
	t.Cleanup(must(ng.Start(p.Plane, ng.Options{Addr: port, Metrics: registry, Log: log})).Close)
	function := must(sip.Start(p.Plane, sip.Config{PSI: "sip:mcptt@lab.example"}, sip.Options{Addr: port, Metrics: registry, Log: log}))
	t.Cleanup(function.Close)
	conn := must(net.Dial("udp", netip.AddrPortFrom(here, function.Port()).String()))
	defer conn.Close()
	must(fmt.Fprintf(conn, "OPTIONS sip:mcptt@lab.example SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n"+
		"From: <sip:a@lab.example>;tag=1\r\nTo: <sip:mcptt@lab.example>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n", conn.LocalAddr()))
	p.await(`mediaproxy_sip_responses_total{code="200",direction="sent",method="OPTIONS"} 1`)
	return p
}

func (p *proxy) scrape() string {
	reply := httptest.NewRecorder()
	p.metrics.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return reply.Body.String()
}

func (p *proxy) await(lines ...string) {
	p.t.Helper()
	for _, line := range lines {
		for deadline := time.Now().Add(30 * time.Second); !strings.Contains(p.scrape(), "\n"+line+"\n"); time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				p.t.Fatalf("no line %s in:\n%s", line, p.scrape())
			}
		}
	}
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil {
		hoststest.Missing(t, "promtool is not installed")
	}
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, out)
	}
}

func TestMetricsFollowACall(t *testing.T) {
	p, ctx := newProxy(t), t.Context()
	must(p.PutCall(ctx, "private-name", control.CallSettings{Role: control.Controlling}))
	var talker *handset.Handset
	for _, leg := range []control.LegID{"private-listener", "private-talker"} {
		talker = must(handset.New(new(hosts.Host), netip.MustParseAddr("127.66.0.2"), handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}))
		defer talker.Close()
		talker.Connect(must(handset.Negotiated(p.Offer(ctx, "private-name", leg, talker.Session.SDP(), ""))))
	}
	if err := talker.Press(floor.Press{}); err != nil {
		t.Fatal(err)
	}
	must(talker.Await(ctx, floor.EventGranted))
	if err := talker.Talk(ctx, []handset.Frame{{Payload: []byte("a")}, {Payload: []byte("b")}, {}}, func([]byte) {}); err != nil {
		t.Fatal(err)
	}
	p.metrics.Reception(0.03, 15*time.Millisecond)
	p.await("mediaproxy_calls 1", "mediaproxy_legs 2", "mediaproxy_max_legs 10", "mediaproxy_ready 1", "mediaproxy_talk_bursts_total 1",
		`mediaproxy_packets_total{path="user"} 2`, `mediaproxy_packets_total{path="kernel"} 0`, `mediaproxy_drops_total{reason="keep_alive"} 1`,
		`mediaproxy_floor_access_seconds_count{role="controlling"} 1`, `mediaproxy_fastpath_info{path="off"} 1`,
		`mediaproxy_rtcp_loss_ratio_bucket{le="0.02"} 0`, `mediaproxy_rtcp_loss_ratio_bucket{le="0.05"} 1`, "mediaproxy_rtcp_jitter_seconds_sum 0.015",
		"mediaproxy_http_connections 2", "mediaproxy_log_dropped_lines_total 3")
	if strings.Contains(p.scrape(), "private-") {
		t.Errorf("a label names a call or a leg:\n%s", p.scrape())
	}

	must(p.Drain(ctx, true))
	if _, err := p.PutCall(ctx, "late", control.CallSettings{}); err == nil || p.DeleteCall(ctx, "private-name") != nil {
		t.Fatal("the drain is no drain")
	}
	p.await("mediaproxy_draining 1", "mediaproxy_refused_requests_total 1", "mediaproxy_calls_started_total 1", `mediaproxy_calls_ended_total{reason="deleted"} 1`)
	promtool(t, p.scrape(), "check", "metrics")
}

func TestEveryMetricThatIsNamedExists(t *testing.T) {
	exposed := newProxy(t).scrape()
	selector := regexp.MustCompile(`\b((?:mediaproxy|process)_[a-z_]*[a-z])\b(?:\{([^}]*)\})?`)
	matcher := regexp.MustCompile(`\b(reason|result|command|path|direction)=~?\\?"([a-z_|]+)`)
	for _, file := range []string{rules, dashboard, manual} {
		named := selector.FindAllStringSubmatch(string(must(os.ReadFile(file))), -1)
		if len(named) < 20 {
			t.Errorf("%s names only %d metrics", file, len(named))
		}
		for _, n := range named {
			if n[1] == "mediaproxy_sip_key_uploads_total" { // absent until a key is uploaded
				continue
			}
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + n[1] + `[ {]`).MatchString(exposed) {
				t.Errorf("%s names %s, which does not exist", file, n[1])
			}
			for _, m := range matcher.FindAllStringSubmatch(n[2], -1) {
				for value := range strings.SplitSeq(m[2], "|") {
					series := regexp.MustCompile(fmt.Sprintf(`%s\{.*%s=%q`, n[1], m[1], value))
					if value != "received" && !series.MatchString(exposed) { // here, no SIP request is ours
						t.Errorf("%s names %s with %s=%q, which does not exist", file, n[1], m[1], value)
					}
				}
			}
		}
	}
}

func TestTheAlertsFireWhenTheyShould(t *testing.T) {
	tests := filepath.Join(filepath.Dir(rules), "alerts.test.yml")
	promtool(t, "", "check", "config", filepath.Join(filepath.Dir(rules), "prometheus.yml"))
	promtool(t, "", "test", "rules", tests)
	for _, alert := range regexp.MustCompile(`alert: Mediaproxy(\w+)`).FindAllStringSubmatch(string(must(os.ReadFile(rules))), -1) {
		for _, file := range []string{tests, manual} {
			if !strings.Contains(string(must(os.ReadFile(file))), alert[1]) {
				t.Errorf("%s leaves out %s", file, alert[1])
			}
		}
	}
}

func TestTheDashboardsQueriesAreValid(t *testing.T) {
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal(must(os.ReadFile(dashboard)), &board); err != nil {
		t.Fatal(err)
	}
	var queries []string
	for _, panel := range board.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, fmt.Sprintf("{record: q%d, expr: %q}", len(queries), strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")))
		}
	}
	file := filepath.Join(t.TempDir(), "queries.yml")
	if err := os.WriteFile(file, []byte("groups: [{name: g, rules: ["+strings.Join(queries, ",")+"]}]"), 0o600); err != nil || len(queries) == 0 {
		t.Fatal(len(queries), "queries:", err)
	}
	promtool(t, "", "check", "rules", file)
}
