// Package httpapi serves a control.API as JSON over HTTP.
package httpapi

import (
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"mediaproxy/control"
	"mediaproxy/internal/httpd"
)

// NewHandler returns the routes of api. With a token, every route but /healthz
// wants it as a bearer token. Without one, a request over plain HTTP must name
// an IP address or localhost as its host. Pages of other origins are refused.
func NewHandler(api control.API, token string) http.Handler {
	routes := newRouter(shortcuts(api))
	config := huma.DefaultConfig("mediaproxy", "1")
	config.Info.Description = "Controls an SDP-driven media anchor for MCPTT. Settings go by PUT, negotiation by POST. " +
		"A request takes effect whole or not at all, and repeating one is harmless."
	config.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	config.Security = []map[string][]string{{"token": {}}}
	config.DocsPath, config.SchemasPath, config.CreateHooks = "", "", nil // the stock page loads scripts from elsewhere
	config.Transformers = []huma.Transformer{nameTheCause}
	register(humago.New(routes, config), api)

	return httpd.Guard(token, routes)
}

// problem gives an error of the API its status.
func problem(err error) error {
	if err == nil {
		return nil
	}
	return huma.NewError(statusOf(err), err.Error())
}

func statusOf(err error) int {
	if kind, ok := errors.AsType[control.Kind](err); ok {
		return int(kind)
	}
	return http.StatusInternalServerError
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
