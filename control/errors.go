package control

import "net/http"

// Kind sorts errors by what the caller can do about them. Its value is the
// HTTP status, and it matches with errors.Is.
type Kind int

// The kinds of error.
const (
	ErrUnauthorized Kind = http.StatusUnauthorized        // the token is missing or wrong
	ErrNotFound     Kind = http.StatusNotFound            // no such call or leg
	ErrConflict     Kind = http.StatusConflict            // not possible in the present state
	ErrInvalid      Kind = http.StatusUnprocessableEntity // bad SDP, name or settings
	ErrFailed       Kind = http.StatusInternalServerError // a fault of the proxy's own has ended the call
	ErrFull         Kind = http.StatusServiceUnavailable  // no ports left, or a limit is reached
)

func (k Kind) Error() string { return http.StatusText(int(k)) }

// Error is a refused request.
type Error struct {
	Kind   Kind
	Detail string // names the cause
}

func (e *Error) Error() string { return e.Detail }

// Unwrap returns the kind.
func (e *Error) Unwrap() error { return e.Kind }
