package labclient

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const (
	featureTag = "+g.3gpp.mcptt"
	serviceTag = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`
	forever    = "4294967295" // the Expires of TS 24.379 clauses 7.2.1A and 9.2.1.2
	maxURI     = 255          // bytes, as floor control allows a user's ID
)

var (
	allow   = header("Allow", "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, NOTIFY, OPTIONS")
	service = header("P-Preferred-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")

	acceptFeature = header("Accept-Contact", "*;"+featureTag+";require;explicit")
	acceptService = header("Accept-Contact", "*;"+serviceTag+";require;explicit")
)

func header(name, value string) sipstack.Header { return sipstack.Header{Name: name, Value: value} }

func checkURI(text string) error {
	if _, err := sipstack.ParseURI(text); err != nil || len(text) > maxURI {
		return fmt.Errorf("%.80q is not a URI of at most %d bytes", text, maxURI)
	}
	return nil
}

// newDialog prepares a request from the user to a URI.
func (c *Client) newDialog(to string) sipstack.Dialog {
	return sipstack.NewDialog(c.cfg.PublicID, to, sipstack.Target{URI: to, Flow: c.cfg.Server})
}

func (c *Client) contactURI() string { return c.stack.URI("mcptt", c.cfg.Server.Transport) }

func (c *Client) contact() sipstack.Header {
	return header("Contact", "<"+c.contactURI()+">;"+featureTag+";"+serviceTag)
}

// seconds reads a header that begins with a time span. It is 0 if there is none.
func seconds(text string) time.Duration {
	text, _, _ = strings.Cut(text, ";")
	n, _ := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	return time.Duration(n) * time.Second
}

func inSeconds(d time.Duration) string { return strconv.FormatInt(int64(d/time.Second), 10) }

type bodies struct {
	parts mcxml.Parts
	info  mcxml.Info
}

func (b bodies) sdp() string { return string(b.parts.Find(mcxml.TypeSDP)) }

func bodiesOf(parts mcxml.Parts) (b bodies, err error) {
	b.parts = parts
	if data := b.parts.Find(mcxml.TypeInfo); data != nil {
		b.info, err = mcxml.ParseInfo(data)
	}
	return b, err
}

// Refusal is a failure response. Its text is the server's, as it came.
type Refusal struct {
	Status  int
	Reason  string
	Warning string // begins with the code of TS 24.379 clause 4.4.2, if there is one
}

func (r *Refusal) Error() string {
	if r.Warning == "" {
		return fmt.Sprintf("%d %s", r.Status, r.Reason)
	}
	return fmt.Sprintf("%d %s (%s)", r.Status, r.Reason, r.Warning)
}

func refusalIn(response *sipstack.Message) error {
	switch {
	case response.Status < 300:
		return nil
	case response.CallID == "": // the stack made it up
		return ErrNoServer
	}
	return &Refusal{response.Status, response.Reason, warningIn(response)}
}

// ErrNoServer means that a request could not be sent, or got no response.
var ErrNoServer = errors.New("the server does not answer")

func warningIn(response *sipstack.Message) string {
	var texts []string
	for _, value := range response.List("Warning") {
		if _, text, found := strings.Cut(value, `"`); found {
			texts = append(texts, strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(strings.TrimSuffix(text, `"`)))
		}
	}
	return strings.Join(texts, "; ")
}

func hasStatus(err error, status int) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Status == status
}
