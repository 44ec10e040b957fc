package console_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/console"
)

func TestConsole(t *testing.T) {
	browser := newBrowser(t)
	for _, c := range []struct {
		name string
		test func(context.Context, *testing.T)
	}{
		{"a dispatcher", testDispatcher}, {"sessions", testSessions}, {"hostile names", testHostileNames}, {"the token", testToken},
		{"100,000 calls", testManyCalls}, {"another origin", testAnotherOrigin},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(browser, t) })
	}
}

func testDispatcher(browser context.Context, t *testing.T) {
	p := newProxy(t, "")
	p.group(t, "fire")
	p.group(t, "police")
	ann := p.join(t, "fire", "a", control.LegSettings{User: "sip:ann@lab.example", Alias: "sip:engine1@lab.example"})
	bob := p.join(t, "fire", "b", control.LegSettings{User: "sip:bob@lab.example", Alias: "sip:ladder2@lab.example"})
	b := openConsole(t, browser, p.url)
	b.is("#list a", "fire police")
	b.shows("#drops", "No packet has been dropped")

	talk(t, ann)
	press(t, bob, floor.EventQueued)
	b.shows("#list", "ann", "engine1", "1 waiting")
	b.click("#active")
	b.is("#list a", "fire")
	b.click("#list a")
	b.shows("#talkers", "ann", "engine1")
	b.shows("#queue", "1.", "bob", "ladder2")
	b.shows("#ladder text", "Floor Request", "Floor Granted", "Floor Taken", "Floor Queue Position Info")
	b.is(`#ladder [aria-label="Floor Request from bob"]`, "Floor Request")
	b.shows("#timeline rect.open", ", for ")
	b.until("#rates .legend.user b", func(rate string) bool { return rate != "0" && rate != "…" }, "a rate above zero")

	peer := must(net.Dial("udp", must(p.Call(t.Context(), "fire"))(t).Legs["a"].Streams[0].Local))(t)
	defer peer.Close()
	must(peer.Write([]byte("junk")))(t)
	b.until("#drops td:first-child", func(reasons string) bool {
		return strings.Contains(reasons, "malformed") || strings.Contains(reasons, "wrong source")
	}, "the junk's reason")

	b.click("[data-action=revoke]")
	await(t, ann, floor.EventRevoked)
	await(t, bob, floor.EventOffered)
	talk(t, bob)
	b.shows("#talkers", "bob")
	b.shows("#timeline .person", "ann", "bob")
	b.shows("#ladder text", "Floor Revoke")

	b.click("[data-action=end]")
	b.click("#confirm-no")
	b.is("#confirm", "")
	must(p.Call(t.Context(), "fire"))(t)
	b.end(p, "fire")
	must(p.Call(t.Context(), "police"))(t)

	must(p.Drain(t.Context(), true))(t)
	b.shows("#badges", "draining")
	p.gate.SetReason("standby")
	p.shut()
	b.shows("#trouble", "standby")
}

// end ends the call that is shown.
func (b *tab) end(p *proxy, call control.CallID) {
	b.t.Helper()
	b.click("[data-action=end]")
	b.click("#confirm-yes")
	b.shows("#summary", "has ended")
	if _, err := p.Call(b.t.Context(), call); !errors.Is(err, control.ErrNotFound) {
		b.t.Errorf("%q has not ended: %v", call, err)
	}
}

func testSessions(browser context.Context, t *testing.T) {
	p := newProxy(t, "")
	for _, name := range []control.SessionID{"ann", "bob"} {
		must(p.PutSession(t.Context(), name+"-1", control.LegSettings{User: "sip:" + string(name) + "@lab.example"}))(t)
		must(p.OfferSession(t.Context(), name+"-1", newHandset(t).Session.SDP()))(t)
	}
	p.group(t, "fire")
	must(p.Borrow(t.Context(), "fire", "b", control.Loan{Session: "bob-1"}))(t)
	b := openConsole(t, browser, p.url)
	b.click("#show-sessions")
	b.is("#list .badge", "not in use in use")
	b.click("#active")
	b.is("#list a", "bob-1")
	b.click("#list a")
	b.shows("#summary", "sip:bob@lab.example", "fire", "127.63.0.2")
	b.click("#summary a")
	b.shows("#legs", "bob", "session")
}

func testHostileNames(browser context.Context, t *testing.T) {
	p := newProxy(t, "")
	const markup = `"'><img src=x onerror=alert(1)><script>alert(2)</script>&amp;`
	p.group(t, markup)
	waiter := p.join(t, markup, markup+"l", control.LegSettings{})
	talk(t, p.join(t, markup, "__proto__", control.LegSettings{User: markup + "u", Alias: markup + "a"}))
	press(t, waiter, floor.EventQueued)
	b := openConsole(t, browser, p.url)
	b.click("#list a")
	b.is("#summary h2", markup)
	for _, part := range []string{"#list", "#talkers", "#timeline", "#legs"} {
		b.shows(part, markup+"u", markup+"a")
	}
	b.shows("#queue", markup+"l")
	b.shows("#ladder", markup+"u", markup+"l")
	if n := eval[int](b, `document.querySelectorAll("main img, main script").length`); n > 0 {
		t.Errorf("names became %d elements", n)
	}
	b.end(p, markup)

	long := strings.Repeat("W", control.MaxName)
	for call, shown := range map[control.CallID]string{
		"..": "..", ".": ".", "a/../b?c#d%2F&e=f+g": "a/../b?c#d%2F&e=f+g", "fire\u202eecilop": `fire\u202eecilop`, control.CallID(long): long,
	} {
		p.group(t, call)
		b.is("#list a", shown)
		b.click("#list a")
		b.is("#summary h2", shown)
		b.shows("#summary", "controlling")
		if eval[bool](b, "document.documentElement.scrollWidth > innerWidth") {
			t.Errorf("%q makes the page too wide", call)
		}
		b.end(p, call)
	}
}

func testToken(browser context.Context, t *testing.T) {
	const token = "s3cret"
	p := newProxy(t, token)
	p.group(t, "fire")
	b := openConsole(t, browser, p.url)
	b.shows("#sign-in", "token")
	b.write("#token", "wrong\r")
	b.shows("#token-error", "not the proxy's token")
	b.write("#token", token+"\r")
	b.is("#list a", "fire")
	b.do(chromedp.Reload())
	b.is("#list a", "fire")
	if kept := eval[string](b, "location.href + document.cookie + JSON.stringify(localStorage)"); strings.Contains(kept, token) {
		t.Errorf("the token outlives the tab: %s", kept)
	}
	must(chromedp.RunResponse(b.ctx, chromedp.Click(chromedp.CSS("#sign-out"))))(t)
	b.shows("#sign-in", "token")
	b.is("main", "")
}

func testManyCalls(browser context.Context, t *testing.T) {
	p := newProxy(t, "")
	for i := range 100_000 {
		must(p.PutCall(t.Context(), control.CallID(fmt.Sprintf("call-%05d", i)), control.CallSettings{}))(t)
	}
	legs := map[control.LegID]control.LegSettings{}
	for i := range 2000 {
		legs[control.LegID(fmt.Sprint("leg-", i))] = control.LegSettings{User: fmt.Sprintf("sip:user%d@lab.example", i)}
	}
	must(p.PutCall(t.Context(), "large", control.CallSettings{Role: control.Controlling, Legs: legs}))(t)
	const first = "#list tr:first-child a"
	b := openConsole(t, browser, p.url)
	b.shows("#counts", "100,001")
	b.is(first, "call-00000")
	b.click("#next")
	b.is(first, "call-00050")
	b.is("#place", "51 to 100")
	b.click("#previous")
	b.is(first, "call-00000")
	b.write("#search", "-9999")
	b.is(first, "call-99990")
	b.is("#place", "1 to 10")
	b.write("#search", "user1999")
	b.is("#list a", "large")
	b.click("#list a")
	b.shows("#legs", "1,950 more")
	b.write("#leg-search", "user1999")
	b.is("#legs td:first-child", "leg-1999")
	if n := eval[int](b, `Math.max(...performance.getEntriesByType("resource").filter((r) => r.name.includes("calls?")).map((r) => r.decodedBodySize))`); n > 20_000 {
		t.Errorf("a list took %d bytes", n)
	}
}

// testAnotherOrigin has no token to protect the proxy.
func testAnotherOrigin(browser context.Context, t *testing.T) {
	p := newProxy(t, "")
	p.group(t, "fire")
	answers := make(chan string, 16)
	watched := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := httptest.NewRecorder()
		p.gate.ServeHTTP(reply, r)
		answers <- fmt.Sprint(r.Method, " ", reply.Code)
		w.WriteHeader(reply.Code)
	}))
	defer watched.Close()
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html>") }))
	defer other.Close()
	b := newTab(t, browser, other.URL)
	for _, try := range []struct{ path, options, want string }{
		{"/v1/calls", `{}`, "GET 403"},
		{"/v1/status?memory=true", `{mode: "no-cors", referrerPolicy: "no-referrer"}`, "GET 403"},
		{"/v1/calls/fire/floor/revoke", `{mode: "no-cors", method: "POST"}`, "POST 403"},
		{"/v1/calls/fire", `{method: "DELETE"}`, "OPTIONS 403"},
	} {
		eval[bool](b, fmt.Sprintf("fetch(%q, %s).then(() => true, () => true)", watched.URL+try.path, try.options))
		if got := <-answers; got != try.want {
			t.Errorf("%s %s: got %s, want %s", try.path, try.options, got, try.want)
		}
	}

	// To the browser, a name that has come to mean our address is the page's own origin.
	b.do(chromedp.Navigate("http://rebound.test:" + must(url.Parse(p.url))(t).Port()))
	b.shows("#trouble", "rebound.test")
	if status := eval[int](b, `fetch("/v1/calls/fire", {method: "DELETE"}).then((r) => r.status)`); status != http.StatusForbidden {
		t.Errorf("a rebound name got %d", status)
	}
	must(p.Call(t.Context(), "fire"))(t)
}

func TestThePageIsLockedDownAndCached(t *testing.T) {
	handler := console.Handler(http.NotFoundHandler())
	get := func(path, etag string) *httptest.ResponseRecorder {
		request, reply := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
		request.Header.Set("If-None-Match", etag)
		handler.ServeHTTP(reply, request)
		return reply
	}
	page := get("/", "")
	policy := page.Header().Get("Content-Security-Policy")
	if !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy is %q", policy)
	}
	for path, want := range map[string]int{"/": 304, "/console": 302, "/console/main.js": 200, "/console/none.js": 404, "/console/../console.go": 404} {
		if got := get(path, page.Header().Get("ETag")).Code; got != want {
			t.Errorf("%s: got %d, want %d", path, got, want)
		}
	}
}
