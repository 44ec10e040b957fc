// Package httpapi serves a control.API as JSON over HTTP.
package httpapi

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"mediaproxy/control"
)

// NewHandler returns the routes of api. With a token, every route but /healthz
// wants it as a bearer token.
func NewHandler(api control.API, token string) http.Handler {
	routes := http.NewServeMux()
	config := huma.DefaultConfig("mediaproxy", "1")
	config.Info.Description = "Controls an SDP-driven media anchor for MCPTT. Settings go by PUT, negotiation by POST. " +
		"A request takes effect whole or not at all, and repeating one is harmless."
	config.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	config.Security = []map[string][]string{{"token": {}}}
	config.DocsPath, config.SchemasPath, config.CreateHooks = "", "", nil // the stock page loads scripts from elsewhere
	config.Transformers = []huma.Transformer{nameTheCause}
	register(humago.New(routes, config), api)

	browsers := http.NewCrossOriginProtection()
	wanted := sha256.Sum256([]byte(token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(given)))
		authorised := token == "" || strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], wanted[:]) == 1
		switch {
		case !authorised && r.URL.Path != "/healthz":
			w.Header().Set("WWW-Authenticate", "Bearer")
			writeProblem(w, http.StatusUnauthorized, "the bearer token is missing or wrong")
		case browsers.Check(r) != nil:
			writeProblem(w, http.StatusForbidden, "a page of another origin may not use this API")
		default:
			if _, pattern := routes.Handler(r); pattern == "" {
				w = &unrouted{ResponseWriter: w, request: r}
			}
			routes.ServeHTTP(w, r)
		}
	})
}

// unrouted turns net/http's plain-text 404 and 405 into problems.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
}

func (u *unrouted) WriteHeader(status int) {
	writeProblem(u.ResponseWriter, status, fmt.Sprintf("there is no route for %.20s %.200q", u.request.Method, u.request.URL.Path))
}

func (*unrouted) Write(text []byte) (int, error) { return len(text), nil }

func writeProblem(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: detail})
}

// problem gives an error of the API its status.
func problem(err error) error {
	if err == nil {
		return nil
	}
	status := http.StatusInternalServerError
	if kind, ok := errors.AsType[control.Kind](err); ok {
		status = int(kind)
	}
	return huma.NewError(status, err.Error())
}

var keyMembers = map[string]bool{"key": true, "salt": true, "mki": true}

// nameTheCause moves the fields that failed validation into a problem's detail,
// and leaves out their values, which may be secret.
func nameTheCause(_ huma.Context, _ string, body any) (any, error) {
	p, ok := body.(*huma.ErrorModel)
	if !ok || len(p.Errors) == 0 {
		return body, nil
	}
	const most = 8
	p.Errors = p.Errors[:min(len(p.Errors), most)]
	var causes []string
	for _, e := range p.Errors {
		if e != nil {
			e.Value = nil
			if before, member, found := strings.Cut(e.Location, "floor_key."); found && !keyMembers[member] {
				e.Location = before + "floor_key" // the key itself may stand where a name should
			}
			causes = append(causes, strings.TrimPrefix(strings.TrimPrefix(e.Location, "body.")+": "+e.Message, ": "))
		}
	}
	p.Detail = strings.Join(causes, "; ")
	return p, nil
}
