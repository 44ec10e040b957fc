package httpapi

import (
	"fmt"
	"net/http"

	"mediaproxy/internal/httpd"
)

// router takes huma's routes, and answers with a problem where there is none.
type router struct {
	all       http.ServeMux // has a route for everything, so a good request is looked up once
	known     http.ServeMux // tells 404 from 405
	shortcuts map[string]shortcut
}

func newRouter(shortcuts map[string]shortcut) *router {
	r := &router{shortcuts: shortcuts}
	r.all.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		r.known.ServeHTTP(&unrouted{ResponseWriter: w, request: request}, request)
	})
	return r
}

func (r *router) HandleFunc(pattern string, handler func(http.ResponseWriter, *http.Request)) {
	if s, ok := r.shortcuts[pattern]; ok {
		handler = s.before(handler)
	}
	r.all.HandleFunc(pattern, handler)
	r.known.HandleFunc(pattern, handler)
}

func (r *router) ServeHTTP(w http.ResponseWriter, request *http.Request) { r.all.ServeHTTP(w, request) }

// unrouted turns net/http's plain-text 404 and 405 into problems.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
}

func (u *unrouted) WriteHeader(status int) {
	httpd.Problem(u.ResponseWriter, status, fmt.Sprintf("there is no route for %.20s %.200q", u.request.Method, u.request.URL.Path))
}

func (*unrouted) Write(text []byte) (int, error) { return len(text), nil }
