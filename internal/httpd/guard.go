// Package httpd is the proxy's HTTP listener: who may ask, what a connection
// may cost, and what is answered while there is no media plane.
package httpd

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

// HealthPath needs neither a token nor a client certificate.
const HealthPath = "/healthz"

// Guard lets a request through to next only if it has the token, where one is
// set, and no web page of another origin made it.
func Guard(token string, next http.Handler) http.Handler {
	wanted := sha256.Sum256([]byte(token))
	hasToken := func(r *http.Request) bool {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(given)))
		return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], wanted[:]) == 1
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case token != "" && r.URL.Path != HealthPath && !hasToken(r):
			w.Header().Set("WWW-Authenticate", "Bearer")
			Refuse(w, http.StatusUnauthorized, "the bearer token is missing or wrong")
		case token == "" && r.TLS == nil && rebindable(r.Host):
			Refuse(w, http.StatusForbidden, fmt.Sprintf(
				"without a token, the proxy answers to an IP address or localhost, and not to the host name %.200q", r.Host))
		case foreign(r):
			Refuse(w, http.StatusForbidden, "a page of another origin may not use this API")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// rebindable reports whether somebody else's DNS could point host at us, which
// would make their page our origin. Such a page has no token, and fails at TLS.
func rebindable(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	if _, err := netip.ParseAddr(name); err == nil || host == "" { // browsers always name a host
		return false
	}
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	return name != "localhost" && !strings.HasSuffix(name, ".localhost") // RFC 6761 section 6.3
}

// foreign reports whether a page of another origin made the request. Unlike
// http.CrossOriginProtection it refuses GET too, which can start a capture or a profile.
func foreign(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	page := r.Header.Get("Origin")
	if page == "" {
		page = r.Header.Get("Referer")
	}
	if page == "" {
		return false
	}
	from, err := url.Parse(page)
	return err != nil || from.Host == "" || !strings.EqualFold(from.Host, r.Host)
}

// Refuse answers with a problem, and does not wait long for a body that nobody will read.
func Refuse(w http.ResponseWriter, status int, detail string) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	w.Header().Set("Connection", "close")
	Problem(w, status, detail)
}

// Problem answers with an error in the form of RFC 9457.
func Problem(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(struct {
		Title  string `json:"title"`
		Status int    `json:"status"`
		Detail string `json:"detail"`
	}{http.StatusText(status), status, detail})
}
