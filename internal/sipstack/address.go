package sipstack

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// Address is the value of a header such as From, Contact or Route.
type Address struct {
	URI    string
	Params string // as written, each after a semicolon
}

// ParseAddress reads a URI with or without a display name and angle brackets.
func ParseAddress(value string) (Address, error) {
	var a Address
	fields := appendSplit(nil, value, ';')
	if len(fields) == 0 {
		return a, errors.New("it is missing")
	}
	a.URI = fields[0]
	if len(fields) > 1 {
		a.Params = ";" + strings.Join(fields[1:], ";")
	}
	if open := strings.LastIndexByte(a.URI, '<'); open >= 0 {
		var closed bool
		if a.URI, closed = strings.CutSuffix(a.URI[open+1:], ">"); !closed {
			return Address{}, errors.New("it has no closing bracket")
		}
	}
	if _, err := ParseURI(a.URI); err != nil {
		return Address{}, err
	}
	return a, nil
}

// Tag returns the tag parameter.
func (a Address) Tag() string {
	tag, _ := Param(a.Params, "tag")
	return tag
}

// Param returns a parameter of a header value, without its quotes.
func Param(value, name string) (text string, found bool) {
	for _, field := range appendSplit(make([]string, 0, 8), value, ';') {
		if key, text, _ := strings.Cut(field, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.Trim(strings.TrimSpace(text), `"`), true
		}
	}
	return "", false
}

// appendSplit cuts text at each separator outside quotes and angle brackets.
func appendSplit(fields []string, text string, separator byte) []string {
	quoted, bracketed, start := false, false, 0
	add := func(end int) {
		if field := strings.TrimSpace(text[start:end]); field != "" {
			fields = append(fields, field)
		}
		start = end + 1
	}
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case c == '"' && !bracketed:
			quoted = !quoted
		case quoted:
		case c == '<' || c == '>':
			bracketed = c == '<'
		case c == separator && !bracketed:
			add(i)
		}
	}
	add(len(text))
	return fields
}

// URI is a parsed URI.
type URI = sip.Uri

// ParseURI reads a URI of any scheme.
func ParseURI(text string) (URI, error) {
	var uri URI
	if strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c == '<' || c == '>' || c == '"' }) ||
		sip.ParseUri(text, &uri) != nil || uri.Wildcard || uri.Host == "" && uri.Raw() == "" {
		return uri, errors.New("it is not a URI")
	}
	return uri, nil
}

// Identity reduces a URI to the form in which identities are compared: without
// port, parameters or headers, and with the scheme and host in lower case.
func Identity(text string) string {
	uri, err := ParseURI(text)
	switch {
	case err != nil:
		return text
	case uri.Host == "":
		rest, _, _ := strings.Cut(uri.Raw(), "?")
		return uri.Scheme + ":" + rest
	case uri.User == "":
		return "sip:" + strings.ToLower(uri.Host)
	}
	return "sip:" + uri.User + "@" + strings.ToLower(uri.Host)
}

// Transport carries SIP.
type Transport string

// The transports, as Via spells them.
const (
	UDP Transport = "UDP"
	TCP Transport = "TCP"
	TLS Transport = "TLS"
)

// Hop is where a message is sent next. Over TCP and TLS it names a connection.
type Hop struct {
	Transport Transport
	Host      string // an IP address or a name
	Port      uint16
}

func hopAt(transport Transport, at netip.AddrPort) Hop {
	return Hop{transport, at.Addr().Unmap().String(), at.Port()}
}

func (h Hop) address() string { return net.JoinHostPort(h.Host, strconv.Itoa(int(h.Port))) }

func (h Hop) String() string { return strings.ToLower(string(h.Transport)) + ":" + h.address() }

// HopTo returns the hop that a SIP URI names, by its maddr and transport
// parameters if it has them.
func HopTo(text string) (Hop, error) {
	uri, err := ParseURI(text)
	if err != nil || uri.Host == "" || uri.Port < 0 || uri.Port > 65535 {
		return Hop{}, errors.New("it is not a SIP URI")
	}
	hop := Hop{
		Transport: Transport(strings.ToUpper(uri.UriParams.GetOr("transport", string(UDP)))),
		Host:      strings.Trim(uri.UriParams.GetOr("maddr", uri.Host), "[]"),
		Port:      cmp.Or(uint16(uri.Port), 5060),
	}
	if ip, err := netip.ParseAddr(hop.Host); err == nil {
		hop.Host = ip.Unmap().String()
	}
	if uri.IsEncrypted() || hop.Transport == TLS {
		hop.Transport, hop.Port = TLS, cmp.Or(uint16(uri.Port), 5061)
	} else if hop.Transport != UDP && hop.Transport != TCP {
		return Hop{}, errors.New("its transport is not UDP, TCP or TLS")
	}
	return hop, nil
}

// URI returns the URI that HopTo turns into h.
func (h Hop) URI() string {
	return "sip:" + h.address() + ";transport=" + strings.ToLower(string(h.Transport))
}
