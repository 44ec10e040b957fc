package sip

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const (
	methods       = "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS, REGISTER, PUBLISH, SUBSCRIBE, NOTIFY, REFER"
	icsi          = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
	featureTag    = "+g.3gpp.mcptt"
	serviceTag    = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`
	defaultExpiry = 3600 // seconds
	methodOptions = "OPTIONS"
	forever       = math.MaxUint32 // seconds
)

// extensions are the option tags that a request may require.
var extensions = []string{"timer", "tdialog", "norefersub", "answermode", "resource-priority", "recipient-list-invite", "path", "pref", "multiple-refer"}

// request is a request with its bodies taken apart.
type request struct {
	*sipstack.Message
	f        *Function
	peer     peer // who sent it, as far as its dialog or its key says
	inDialog bool
	proof    proof
	tx       *sipstack.ServerTx
	service  *service  // as it was when the request came
	referral *referral // nil unless it is a REFER for a call
	bodies
}

type bodies struct {
	parts mcxml.Parts
	info  mcxml.Info
}

func (b bodies) sdp() string { return string(b.parts.Find(mcxml.TypeSDP)) }

// only returns the parts of one type, as they came.
func (b bodies) only(kind mcxml.MediaType) mcxml.Parts {
	return slices.DeleteFunc(slices.Clone(b.parts), func(p mcxml.Part) bool { return p.Type != kind })
}

func split(m *sipstack.Message) (mcxml.Parts, error) {
	if coding := m.Token("Content-Encoding"); coding != "" && coding != "identity" {
		return nil, refuse(415, "the body must not be compressed", header("Accept-Encoding", "identity"))
	}
	parts, err := mcxml.Split(m.Get("Content-Type"), m.Body)
	if err != nil {
		return nil, malformed("%v", err)
	}
	return parts, nil
}

// readBodies reads a response or an ACK, which is in clear by now.
func readBodies(m *sipstack.Message) (bodies, error) {
	parts, err := split(m)
	if err != nil {
		return bodies{}, err
	}
	return bodiesOf(parts)
}

func bodiesOf(parts mcxml.Parts) (b bodies, err error) {
	b.parts = parts
	if data := b.parts.Find(mcxml.TypeInfo); data != nil {
		if b.info, err = mcxml.ParseInfo(data); err != nil {
			return b, badBody(mcxml.TypeInfo, err)
		}
	}
	for _, id := range []*string{&b.info.RequestURI, &b.info.CallingUser, &b.info.CallingGroup, &b.info.FunctionalAlias, &b.info.CalledAlias} {
		if *id != "" {
			*id = sipstack.Identity(*id)
		}
	}
	return b, nil
}

// serve reads a request and has it handled. A handler that returns no error
// has responded, or will. from is the peer of its dialog, if it is in one.
func (f *Function) serve(tx *sipstack.ServerTx, from *peer, handle func(*request) error) {
	r := &request{Message: tx.Request, f: f, tx: tx, service: f.service.Load()}
	if from != nil {
		r.peer, r.inDialog = *from, true
	}
	r.attend(func() { f.read(r, handle) })
}

// attend does some work for a request, which gets a response even if that panics.
func (r *request) attend(work func()) {
	done := false
	defer func() {
		if !done {
			r.tx.Respond(r.f.failure(errFault))
		}
	}()
	work()
	done = true
}

func (f *Function) read(r *request, handle func(*request) error) {
	unsupported := slices.DeleteFunc(r.List("Require"), func(tag string) bool { return slices.Contains(extensions, strings.ToLower(tag)) })
	var err error
	r.bodies, err = r.unwrap(r.Message)
	switch {
	case r.Method == "BYE": // a hang-up counts whatever else is wrong with it
		if err != nil {
			r.bodies = bodies{}
		}
		err = handle(r)
	case len(unsupported) > 0:
		err = refuse(420, "a required extension is not supported", header("Unsupported", strings.Join(unsupported, ", ")))
	case err == nil:
		err = handle(r)
	}
	if err != nil {
		f.reject(r, err)
	}
}

func (f *Function) reject(r *request, err error) {
	response := f.failure(err)
	f.log.Debug("refused a SIP request", "method", r.Method, "from", r.From.URI, "status", response.Status, "why", err.Error())
	if r.referral != nil && r.referral.passed && response.Status < 500 {
		f.disappoint(r, response)
	} else {
		r.respond(response)
	}
}

// identities returns the sender's public user identities. Only trusted hosts
// get this far, so one that asserts nothing is taken at its word.
func (r *request) identities() []string {
	var ids []string
	values := r.List("P-Asserted-Identity")
	for _, value := range values {
		if address, err := sipstack.ParseAddress(value); err == nil {
			ids = append(ids, sipstack.Identity(address.URI))
		}
	}
	if len(values) == 0 {
		ids = append(ids, sipstack.Identity(r.From.URI))
	}
	return ids
}

// addressed reports whether a request is for a PSI. A client with no core in
// front of it may put our address in place of the domain.
func (f *Function) addressed(r *request, psi string) bool {
	if psi == "" {
		return false
	}
	got, _ := sipstack.ParseURI(r.URI)
	want, _ := sipstack.ParseURI(psi)
	return strings.EqualFold(got.User, want.User) &&
		(strings.EqualFold(got.Host, want.Host) || strings.EqualFold(strings.Trim(got.Host, "[]"), f.stack.Host()))
}

// sessionIdentity returns the part of the Request-URI that names a session.
func (r *request) sessionIdentity() string { return identityIn(r.URI) }

// seconds reads a time span. One that is too large is the largest.
func seconds(name, text string, fallback uint32) (uint32, error) {
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0, malformed("%s is not a number", name)
	}
	return uint32(n), nil
}

func (r *request) expires() (uint32, error) {
	return seconds("Expires", r.Get("Expires"), defaultExpiry)
}

func deadline(seconds uint32) time.Time { return time.Now().Add(time.Duration(seconds) * time.Second) }

func secondsUntil(t time.Time) uint32 {
	return uint32(max(0, time.Until(t).Round(time.Second)/time.Second))
}

func decimal(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

func header(name, value string) sipstack.Header { return sipstack.Header{Name: name, Value: value} }

func attach(m *sipstack.Message, parts ...mcxml.Part) *sipstack.Message {
	m.SetBody(mcxml.Parts(parts).Join())
	return m
}

// asserting returns the headers with which a request says which function sent it.
func asserting(psi string) []sipstack.Header {
	return []sipstack.Header{header("P-Asserted-Identity", "<"+psi+">"), header("P-Asserted-Service", icsi)}
}

// uri returns our URI in a dialog. identity, if any, names the session.
func (f *Function) uri(d sipstack.Dialog, identity string) string {
	hop, _ := f.stack.Hop(d.Target) // a target that is no use fails when it is sent to
	uri := f.stack.URI(f.service.Load().name, hop.Transport)
	if identity != "" {
		uri += ";gr=" + identity
	}
	return uri
}

func (f *Function) contact(d sipstack.Dialog, identity string, focus bool) sipstack.Header {
	value := "<" + f.uri(d, identity) + ">;" + featureTag + ";" + serviceTag
	if focus {
		value += ";isfocus"
	}
	return header("Contact", value)
}
