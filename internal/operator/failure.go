package operator

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	"mediaproxy/control"
)

// ExitCode tells a script why a command failed.
type ExitCode int

// The codes. docs/operations.md lists them.
const (
	Failed ExitCode = 1 + iota
	Usage
	Unreachable
	Denied
	NotFound
	TimedOut
)

// Failure is an error with an exit code.
type Failure struct {
	Code ExitCode
	Err  error
}

func (f *Failure) Error() string { return f.Err.Error() }

// Unwrap returns the cause.
func (f *Failure) Unwrap() error { return f.Err }

func failure(code ExitCode, format string, args ...any) error {
	return &Failure{code, fmt.Errorf(format, args...)}
}

// CodeOf returns the exit code for an error.
func CodeOf(err error) ExitCode {
	if f, ok := errors.AsType[*Failure](err); ok {
		return f.Code
	}
	return Failed
}

// Explain words the error of a request for an operator, and gives it its exit code.
func (p *Proxy) Explain(err error) error {
	request, failedToAsk := errors.AsType[*url.Error](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notJSON := errors.AsType[*json.SyntaxError](err)
	op, _ := errors.AsType[*net.OpError](err)
	refusal, _ := errors.AsType[*control.Error](err)
	switch {
	case errors.Is(err, control.ErrUnauthorized) && p.Token == "":
		return failure(Denied, "the proxy at %s needs a token: set MEDIAPROXY_TOKEN, or name its configuration with --config%s", p.URL, p.hint)
	case errors.Is(err, control.ErrUnauthorized):
		return failure(Denied, "the proxy at %s refuses the token from %s", p.URL, p.tokenSource)
	case errors.Is(err, control.Kind(http.StatusForbidden)) && strings.Contains(err.Error(), "certificate"):
		return failure(Denied, "the proxy at %s refuses: %w; give --client-cert and --client-key", p.URL, err)
	case errors.Is(err, control.Kind(http.StatusForbidden)):
		return failure(Denied, "the proxy at %s refuses: %w", p.URL, err)
	case errors.Is(err, control.ErrNotFound):
		return &Failure{NotFound, err}
	case refusal != nil && refusal.Kind == control.ErrFull && strings.Contains(refusal.Detail, "not ready"): // starting, or on standby
		return failure(Unreachable, "at %s %w", p.URL, err)
	case untrusted:
		return failure(Denied, "the proxy at %s is not trusted (%w): name its authority with --ca, and use a name that its certificate has", p.URL, request.Err)
	case op != nil && op.Op == "remote error":
		return failure(Denied, "the proxy at %s refuses the connection (%w): check --client-cert and --client-key", p.URL, op.Err)
	case errors.Is(err, http.ErrSchemeMismatch):
		return failure(Unreachable, "the proxy at %s speaks plain HTTP: write its address with http://", p.URL)
	case refusal != nil && refusal.Kind == http.StatusBadRequest && strings.HasPrefix(p.URL, "http:") && strings.HasSuffix(refusal.Detail, "Bad Request"):
		return failure(Unreachable, "the server at %s does not take plain HTTP: write its address with https://", p.URL)
	case notJSON:
		return failure(Unreachable, "what answers at %s is not mediaproxy: %w", p.URL, err)
	case failedToAsk:
		return failure(Unreachable, "no proxy answers at %s (%w): start it, or give its address with --http%s", p.URL, request.Err, p.hint)
	}
	return err
}
