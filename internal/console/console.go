// Package console is the web console: static files that use the control API
// from the browser, with the user's own token.
package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"
)

//go:embed assets
var assets embed.FS

// policy allows our own files and API, and no way to turn text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// The host's own table of types may be wrong, and browsers are strict about modules.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml",
}

// Handler serves the console at / and under /console/, and passes all else to
// api. The files hold nothing about the proxy, so they need no token.
func Handler(api http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, ours := strings.CutPrefix(r.URL.Path, "/console/")
		switch {
		case r.URL.Path == "/":
			serveFile(w, r, "index.html", api)
		case r.URL.Path == "/console", ours && (name == "" || name == "index.html"):
			http.Redirect(w, r, "/", http.StatusFound)
		case ours && strings.HasPrefix(name, "dots/"):
			api.ServeHTTP(w, withDots(r, strings.TrimPrefix(name, "dots/")))
		case ours:
			serveFile(w, r, name, api)
		default:
			api.ServeHTTP(w, r)
		}
	})
}

// withDots lets a browser name a call "." or "..", which it would take for a
// step in the path however they were encoded. It writes a tilde for each dot.
func withDots(r *http.Request, route string) *http.Request {
	r = r.Clone(r.Context())
	r.URL = &url.URL{Path: "/v1/" + strings.ReplaceAll(route, "~", "."), RawPath: "/v1/" + strings.ReplaceAll(route, "~", "%2E")}
	return r
}

func serveFile(w http.ResponseWriter, r *http.Request, name string, otherwise http.Handler) {
	content, err := fs.ReadFile(assets, "assets/"+name)
	if err != nil || r.Method != http.MethodGet && r.Method != http.MethodHead {
		otherwise.ServeHTTP(w, r)
		return
	}
	h := w.Header()
	h.Set("Content-Type", contentTypes[path.Ext(name)])
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cache-Control", "no-cache") // an upgrade must show at the next load
	h.Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(content)))
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
}
