package sipstack

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// Header is one header field.
type Header struct{ Name, Value string }

// Message is a request or a response. One that was received is not changed
// afterwards, so any goroutine may read it.
type Message struct {
	Method  string // of a response too: that of its CSeq
	URI     string // of a request
	Status  int    // of a response
	Reason  string
	Headers []Header // without Content-Length
	Body    []byte

	// Parse fills in the rest.

	CallID   string
	From, To Address
	CSeq     uint32
	Source   Hop        // leads back to where it came from
	Peer     netip.Addr // the host that sent it
	via      *sip.ViaHeader
}

// longNames expands the compact forms of header names.
var longNames = map[string]string{
	"a": "Accept-Contact", "c": "Content-Type", "e": "Content-Encoding", "f": "From", "i": "Call-ID",
	"k": "Supported", "m": "Contact", "o": "Event", "r": "Refer-To", "t": "To", "v": "Via", "x": "Session-Expires",
}

// parser leaves most headers as text, so that one which we never read cannot
// spoil a message.
var parser = func() *sip.Parser {
	all, typed := sip.DefaultHeadersParser(), map[string]sip.HeaderParser{}
	for _, name := range []string{"via", "v", "content-length", "l"} {
		typed[name] = all[name]
	}
	return sip.NewParser(sip.WithHeadersParsers(typed))
}()

// Parse reads one whole message. With an error it still returns what it could
// read, if anything, so that the sender can be told.
func Parse(data []byte) (*Message, error) {
	parsed, _, err := parser.Parse(data, false)
	m := &Message{}
	var headers []sip.Header
	switch parsed := parsed.(type) {
	case *sip.Request:
		m.Method, m.URI, headers = string(parsed.Method), parsed.Recipient.String(), parsed.Headers()
	case *sip.Response:
		m.Status, m.Reason, headers = parsed.StatusCode, parsed.Reason, parsed.Headers()
	default:
		return nil, errors.New("this is not a SIP message")
	}
	m.Body, m.via = parsed.Body(), parsed.Via()
	m.Headers = make([]Header, 0, len(headers))
	for _, h := range headers {
		name := h.Name()
		if len(name) == 1 && longNames[strings.ToLower(name)] != "" {
			name = longNames[strings.ToLower(name)]
		}
		if name != "Content-Length" {
			m.Add(name, h.Value())
		}
	}
	fault := m.identify()
	if errors.Is(err, sip.ErrParseReadBodyIncomplete) {
		return m, errors.New("the body is shorter than Content-Length")
	} else if err != nil {
		return m, errors.New("a header line is malformed") // the library's text quotes the line
	}
	return m, fault
}

// identify reads the headers that every message has (RFC 3261 section 8.1.1).
func (m *Message) identify() (err error) {
	if m.via == nil {
		return errors.New("there is no Via")
	}
	if m.From, err = ParseAddress(m.Get("From")); err != nil {
		return fmt.Errorf("bad From: %w", err)
	}
	if m.To, err = ParseAddress(m.Get("To")); err != nil {
		return fmt.Errorf("bad To: %w", err)
	}
	if m.CallID = m.Get("Call-ID"); m.CallID == "" {
		return errors.New("there is no Call-ID")
	}
	number, method, _ := strings.Cut(strings.ReplaceAll(m.Get("CSeq"), "\t", " "), " ")
	method = strings.TrimSpace(method)
	seq, err := strconv.ParseUint(number, 10, 32)
	if err != nil || method == "" || m.IsRequest() && method != m.Method {
		return errors.New("bad CSeq")
	}
	m.CSeq, m.Method = uint32(seq), method
	if !m.IsRequest() && (m.Status < 100 || m.Status > 699) {
		return errors.New("bad status code")
	}
	return nil
}

// IsRequest tells a request from a response.
func (m *Message) IsRequest() bool { return m.URI != "" }

// Get returns the first header with a name, or "".
func (m *Message) Get(name string) string {
	for _, h := range m.Headers {
		if len(h.Name) == len(name) && strings.EqualFold(h.Name, name) {
			return h.Value
		}
	}
	return ""
}

// Token returns a header's value without its parameters, in lower case.
func (m *Message) Token(name string) string {
	value, _, _ := strings.Cut(m.Get(name), ";")
	return strings.ToLower(strings.TrimSpace(value))
}

// List returns the values of a header that may repeat or hold commas.
func (m *Message) List(name string) []string {
	var values []string
	for _, h := range m.Headers {
		if len(h.Name) == len(name) && strings.EqualFold(h.Name, name) {
			values = appendSplit(values, h.Value, ',')
		}
	}
	return values
}

// Has reports whether such a header lists a token.
func (m *Message) Has(name, token string) bool {
	for _, value := range m.List(name) {
		if strings.EqualFold(value, token) {
			return true
		}
	}
	return false
}

// Pick returns the headers with any of the names, to be copied to another message.
func (m *Message) Pick(names ...string) []Header {
	var picked []Header
	for _, name := range names {
		for _, h := range m.Headers {
			if len(h.Name) == len(name) && strings.EqualFold(h.Name, name) {
				picked = append(picked, Header{name, h.Value})
			}
		}
	}
	return picked
}

// Add appends a header, unless its value is empty.
func (m *Message) Add(name, value string) {
	if value != "" {
		m.Headers = append(m.Headers, Header{name, value})
	}
}

// With appends headers, and returns the message.
func (m *Message) With(headers ...Header) *Message {
	for _, h := range headers {
		m.Add(h.Name, h.Value)
	}
	return m
}

// SetBody sets the body and its type.
func (m *Message) SetBody(contentType string, body []byte) {
	m.Add("Content-Type", contentType)
	m.Body = body
}

// Contact returns the first Contact. It is empty if there is no usable one.
func (m *Message) Contact() Address {
	if contacts := m.List("Contact"); len(contacts) > 0 {
		if contact, err := ParseAddress(contacts[0]); err == nil {
			return contact
		}
	}
	return Address{}
}

// Direct reports whether a request reached us without passing a proxy.
func (m *Message) Direct() bool { return len(m.Pick("Via")) == 1 }

// Translated reports whether a request came from another address than the one
// in its Via, as it does from behind NAT.
func (m *Message) Translated() bool {
	ip, err := netip.ParseAddr(strings.Trim(m.via.Host, "[]"))
	return err == nil && ip != m.Peer.WithZone("")
}

// Bytes returns the message as it is sent.
func (m *Message) Bytes() []byte {
	size := len(m.URI) + len(m.Reason) + len(m.Body) + 64
	for _, h := range m.Headers {
		size += len(h.Name) + len(h.Value) + 4
	}
	b := make([]byte, 0, size)
	if m.IsRequest() {
		b = append(appendText(append(append(b, m.Method...), ' '), m.URI), " SIP/2.0\r\n"...)
	} else {
		b = strconv.AppendInt(append(b, "SIP/2.0 "...), int64(m.Status), 10)
		b = append(appendText(append(b, ' '), m.Reason), "\r\n"...)
	}
	for _, h := range m.Headers {
		b = append(appendText(append(append(b, h.Name...), ": "...), h.Value), "\r\n"...)
	}
	b = strconv.AppendInt(append(b, "Content-Length: "...), int64(len(m.Body)), 10)
	return append(append(b, "\r\n\r\n"...), m.Body...)
}

// appendText blanks control characters, so that no value can start a line.
func appendText(b []byte, text string) []byte {
	b = append(b, text...)
	for i := len(b) - len(text); i < len(b); i++ {
		if b[i] < ' ' {
			b[i] = ' '
		}
	}
	return b
}

// Response returns a response with the usual reason phrase. ServerTx.Respond
// adds the headers that tie it to its request.
func Response(status int, headers ...Header) *Message {
	reason := reasons[status]
	if reason == "" {
		reason = "Status " + strconv.Itoa(status)
	}
	return (&Message{Status: status, Reason: reason}).With(headers...)
}

// Known reports whether a status is one of the few that have a reason phrase here.
func Known(status int) bool { return reasons[status] != "" }

var reasons = map[int]string{
	100: "Trying", 180: "Ringing", 181: "Call Is Being Forwarded", 182: "Queued", 183: "Session Progress",
	200: "OK", 300: "Multiple Choices", 302: "Moved Temporarily",
	400: "Bad Request", 403: "Forbidden", 404: "Not Found", 405: "Method Not Allowed", 406: "Not Acceptable",
	408: "Request Timeout", 412: "Conditional Request Failed", 415: "Unsupported Media Type", 420: "Bad Extension",
	422: "Session Interval Too Small", 423: "Interval Too Brief", 469: "Bad Info Package",
	480: "Temporarily Unavailable", 481: "Call/Transaction Does Not Exist", 483: "Too Many Hops", 486: "Busy Here",
	487: "Request Terminated", 488: "Not Acceptable Here", 489: "Bad Event", 491: "Request Pending",
	500: "Server Internal Error", 502: "Bad Gateway", 503: "Service Unavailable", 513: "Message Too Large",
	600: "Busy Everywhere", 603: "Decline",
}
