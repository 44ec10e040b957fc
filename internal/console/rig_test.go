package console_test

import (
	"context"
	"fmt"
	"net/http/httptest"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
	"mediaproxy/floor"
	"mediaproxy/internal/console"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/httpd"
	"mediaproxy/internal/sdp"
	"mediaproxy/plane"
)

const patience = time.Minute

var pcma = handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// proxy is a media plane behind its API and the console.
type proxy struct {
	*plane.Plane
	url  string
	gate *httpd.Gate
	shut func()
}

func newProxy(t *testing.T, token string) *proxy {
	p := &proxy{gate: new(httpd.Gate)}
	p.Plane = must(plane.New(plane.Config{
		Interfaces: []plane.Interface{{Addr: netip.MustParseAddr("127.63.0.1")}}, MaxLegs: 200_000, FastPath: "off",
	}))(t)
	t.Cleanup(p.Close)
	server := httptest.NewServer(console.Handler(p.gate))
	t.Cleanup(server.Close)
	p.url, p.shut = server.URL, p.gate.Open(httpapi.NewHandler(p.Plane, token), server.CloseClientConnections)
	t.Cleanup(p.shut)
	return p
}

func (p *proxy) group(t *testing.T, call control.CallID) {
	policy := &control.FloorPolicy{T1: 6000, T2: 600_000, T3: new(control.Millis(0)), PreemptPriority: 9}
	must(p.PutCall(t.Context(), call, control.CallSettings{Role: control.Controlling, Floor: policy}))(t)
}

func newHandset(t *testing.T) *handset.Handset {
	h := must(handset.New(new(hosts.Host), netip.MustParseAddr("127.63.0.2"), pcma))(t)
	t.Cleanup(h.Close)
	h.Session.Params = sdp.Params{"mc_queueing", "mc_priority=5"}
	return h
}

func (p *proxy) join(t *testing.T, call control.CallID, leg control.LegID, settings control.LegSettings) *handset.Handset {
	h := newHandset(t)
	must(p.PutLeg(t.Context(), call, leg, settings))(t)
	h.Connect(must(handset.Negotiated(p.Offer(t.Context(), call, leg, h.Session.SDP(), "")))(t))
	return h
}

func await(t *testing.T, h *handset.Handset, kind floor.EventKind) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	must(h.Await(ctx, kind))(t)
}

func press(t *testing.T, h *handset.Handset, outcome floor.EventKind) {
	t.Helper()
	if err := h.Press(floor.Press{}); err != nil {
		t.Fatal(err)
	}
	await(t, h, outcome)
}

// talk takes the floor, and keeps it until that is revoked or the test ends.
func talk(t *testing.T, h *handset.Handset) {
	t.Helper()
	press(t, h, floor.EventGranted)
	go func() { _ = h.Talk(t.Context(), speech(10*time.Minute), func([]byte) {}) }()
}

func speech(length time.Duration) []handset.Frame {
	frames, silence := make([]handset.Frame, length/(20*time.Millisecond)), make([]byte, 160)
	for i := range frames {
		frames[i] = handset.Frame{At: time.Duration(i) * 20 * time.Millisecond, Timestamp: uint32(160 * i), Payload: silence}
	}
	return frames
}

// newBrowser starts Chromium, which can reach only loopback. There, rebound.test is a name.
func newBrowser(t *testing.T) context.Context {
	program, err := exec.LookPath("chromium")
	if err != nil {
		hoststest.Missing(t, "chromium is not installed")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(program), chromedp.NoSandbox, chromedp.DisableGPU,
		chromedp.WindowSize(1400, 1000), chromedp.StartTimeout(2*patience), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	browser, quit := chromedp.NewContext(allocator)
	t.Cleanup(quit)
	if err := chromedp.Do(browser); err != nil {
		t.Fatal(err)
	}
	return browser
}

// tab is a page in the browser.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func newTab(t *testing.T, browser context.Context, url string) *tab { //nolint:revive // t comes first in tests
	ctx, cancel := chromedp.NewContext(browser)
	t.Cleanup(cancel)
	ctx, expire := context.WithTimeout(ctx, 5*patience)
	t.Cleanup(expire)
	b := &tab{t, ctx}
	b.do(chromedp.Navigate(url))
	return b
}

// openConsole also fails the test on a script's error or a breach of the content security policy.
func openConsole(t *testing.T, browser context.Context, url string) *tab { //nolint:revive // t comes first in tests
	b := newTab(t, browser, "about:blank")
	must(chromedp.Call(b.ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: `
		window.faults = [];
		addEventListener("error", (e) => faults.push(e.message));
		addEventListener("unhandledrejection", (e) => faults.push(String(e.reason)));
		addEventListener("securitypolicyviolation", (e) => faults.push(e.violatedDirective));`}))(t)
	b.do(chromedp.Navigate(url))
	t.Cleanup(func() {
		if faults := eval[[]string](b, "faults"); len(faults) > 0 {
			t.Errorf("the page met %q", faults)
		}
	})
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func eval[T any](b *tab, expression string) T {
	b.t.Helper()
	return must(chromedp.Run(b.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise)))(b.t)
}

// text returns what can be seen of an element, with single spaces.
func (b *tab) text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(eval[string](b, fmt.Sprintf(
		`[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility()).map((e) => e.innerText ?? e.textContent).join(" ")`, selector))), " ")
}

func (b *tab) until(selector string, holds func(text string) bool, wanted any) {
	b.t.Helper()
	for deadline := time.Now().Add(patience); !holds(b.text(selector)); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("%s shows %.2000q, want %q", selector, b.text(selector), wanted)
		}
	}
}

// shows waits until an element has each of the texts.
func (b *tab) shows(selector string, texts ...string) {
	b.t.Helper()
	b.until(selector, func(got string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(got, text) })
	}, texts)
}

// is waits until the elements have just this text.
func (b *tab) is(selector, text string) {
	b.t.Helper()
	b.until(selector, func(got string) bool { return got == text }, text)
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

func (b *tab) write(selector, keys string) {
	b.t.Helper()
	b.do(chromedp.Focus(chromedp.CSS(selector)))
	eval[bool](b, "document.activeElement.select(), true")
	b.do(chromedp.KeyEvent("\b" + keys))
}
