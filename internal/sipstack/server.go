package sipstack

import (
	"cmp"
	"strconv"
	"strings"
	"sync"
)

// ServerTx is a request that waits for its response.
type ServerTx struct {
	Request *Message
	*serverState
}

// serverState is the part of a transaction that outlives its request. Its
// callbacks run with its lock held.
type serverState struct {
	stack *Stack
	key   string
	tag   string // ours, in To
	hop   Hop

	mu        sync.Mutex // guards the rest
	timer     schedule
	last      []byte // the response to repeat
	final     bool
	cancelled bool
	terminate func() // answers 487; nil if the request cannot be cancelled
	onCancel  func()
	onAck     func(*Message)
}

// ackKey matches an ACK whatever its branch, which is new after a 2xx.
type ackKey struct {
	callID, fromTag string
	seq             uint32
}

func ackKeyOf(m *Message) ackKey { return ackKey{m.CallID, m.From.Tag(), m.CSeq} }

// serverKey follows RFC 3261 section 17.2.3, and copes with a branch that is
// not unique.
func serverKey(m *Message, method string) string {
	return m.via.Params.GetOr("branch", "") + " " + m.via.SentBy() + " " + method + " " +
		strconv.FormatUint(uint64(m.CSeq), 10) + " " + m.CallID
}

func (s *Stack) receiveRequest(m *Message) {
	if m.Method == "ACK" {
		s.receiveAck(m)
		return
	}
	key := serverKey(m, m.Method)
	s.mu.Lock()
	state, repeated := s.servers[key]
	if !repeated && len(s.servers) < MaxTransactions {
		state = &serverState{stack: s, key: key, tag: cmp.Or(m.To.Tag(), Token()), hop: replyHop(m)}
		s.servers[key] = state
	}
	s.mu.Unlock()
	switch tx := (&ServerTx{m, state}); {
	case state == nil:
		s.refuse(m, 503, "there are too many transactions")
	case repeated:
		state.mu.Lock()
		defer state.mu.Unlock()
		state.resend()
	case m.Method == "CANCEL":
		s.receiveCancel(tx)
	default:
		if m.Method == "INVITE" {
			tx.proceed()
		}
		s.handle(tx)
	}
}

// replyHop follows RFC 3261 section 18.2.2 and RFC 3581.
func replyHop(m *Message) Hop {
	hop := m.Source
	if hop.Transport == UDP && !m.via.Params.Has("rport") {
		hop.Port = cmp.Or(uint16(m.via.Port), 5060)
	}
	return hop
}

// proceed says 100 if the answer takes a while. A later INVITE of a dialog
// can be cancelled only after OnCancel: it may have changed the media already.
func (tx *ServerTx) proceed() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.timer.once(tx.stack, &tx.mu, tx.stack.options.T1*2/5, func() { tx.respond(Response(100), nil) })
	if tx.Request.To.Tag() == "" {
		tx.terminate = func() { tx.respond(Response(487), nil) }
	}
}

func (s *Stack) receiveCancel(cancel *ServerTx) {
	s.mu.Lock()
	invite := s.servers[serverKey(cancel.Request, "INVITE")]
	s.mu.Unlock()
	if invite == nil {
		cancel.Respond(Response(481))
		return
	}
	invite.mu.Lock()
	defer invite.mu.Unlock()
	cancel.tag = invite.tag
	cancel.Respond(Response(200))
	invite.cancelled = invite.cancelled || !invite.final
	if notify := invite.onCancel; invite.terminate != nil {
		if invite.terminate(); notify != nil {
			notify()
		}
	}
}

// OnCancel calls f when the INVITE is cancelled, or now if it has been. By
// then it has been answered with 487.
func (tx *ServerTx) OnCancel(f func()) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	switch {
	case tx.cancelled:
		if !tx.final {
			tx.respond(Response(487), nil)
		}
		f()
	case !tx.final:
		tx.onCancel, tx.terminate = f, func() { tx.respond(Response(487), nil) }
	}
}

// Respond sends a response. It reports false if a final one went before.
func (tx *ServerTx) Respond(response *Message) bool { return tx.Accept(response, nil) }

// Accept is Respond for the 2xx to an INVITE. acked gets the ACK, or nil if
// none comes.
func (tx *ServerTx) Accept(response *Message, acked func(*Message)) bool {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.final {
		return false
	}
	tx.respond(response, acked)
	return true
}

func (tx *ServerTx) respond(response *Message, acked func(*Message)) {
	state, s := tx.serverState, tx.stack // closures must not keep the request
	state.timer.stop()
	state.last = reply(tx.Request, response, state.tag)
	if state.final = response.Status >= 200; state.final {
		s.options.Count(true, tx.Request.Method, response.Status)
		state.terminate, state.onCancel = nil, nil
		if tx.Request.Method != "INVITE" {
			state.linger()
		} else {
			key := ackKeyOf(tx.Request)
			s.mu.Lock()
			s.unacked[key] = state
			s.mu.Unlock()
			state.onAck = acked
			resend := state.resend
			if state.hop.Transport != UDP && response.Status >= 300 {
				resend = nil // only a 2xx is repeated end to end
			}
			state.timer.repeat(s, &state.mu, t2, resend, func() { state.acknowledge(key, nil) })
		}
	}
	state.resend()
}

func (state *serverState) resend() {
	if state.last != nil {
		state.stack.write(state.hop, state.last, nil)
	}
}

// linger keeps the transaction for as long as its request may be repeated.
func (state *serverState) linger() {
	s := state.stack
	state.timer.once(s, &state.mu, timeout*s.options.T1, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.servers, state.key)
	})
}

func (s *Stack) receiveAck(m *Message) {
	key := ackKeyOf(m)
	s.mu.Lock()
	state := s.unacked[key]
	s.mu.Unlock()
	if state != nil && state.tag == m.To.Tag() {
		state.mu.Lock()
		defer state.mu.Unlock()
		state.acknowledge(key, m)
	}
}

func (state *serverState) acknowledge(key ackKey, ack *Message) {
	s, notify := state.stack, state.onAck
	s.mu.Lock()
	if s.unacked[key] == state {
		delete(s.unacked, key)
	}
	s.mu.Unlock()
	state.last, state.onAck = nil, nil
	if state.linger(); notify != nil {
		notify(ack)
	}
}

// Prepared is a response as a record that can be stored, for the next process
// to send if this one dies without answering.
type Prepared struct {
	Hop  Hop
	Data []byte
}

// Prepare ties a response to the request, and does not send it.
func (tx *ServerTx) Prepare(response *Message) *Prepared {
	return &Prepared{tx.hop, reply(tx.Request, response, tx.tag)}
}

// Deliver sends such a response, once.
func (s *Stack) Deliver(p *Prepared) { s.write(p.Hop, p.Data, nil) }

// refuse answers without keeping any state.
func (s *Stack) refuse(m *Message, status int, why string) {
	s.options.Log.Debug("refused a SIP request", "from", m.Source.String(), "status", status, "why", why)
	if m.Method != "ACK" {
		s.options.Count(true, m.Method, status)
		s.write(replyHop(m), reply(m, Response(status, s.Warning(why)), Token()), nil)
	}
}

// reply ties a response to its request (RFC 3261 sections 8.2.6 and 12.1.1).
func reply(request, response *Message, tag string) []byte {
	out := *response
	out.Headers = request.Pick("Via", "From", "To", "Call-ID", "CSeq")
	out.Headers[0].Value = receivedVia(request)
	for i, h := range out.Headers {
		if h.Name == "To" && response.Status > 100 && request.To.Tag() == "" {
			out.Headers[i].Value += ";tag=" + tag
		}
	}
	if response.Status > 100 && response.Status < 300 && request.Method != "REGISTER" {
		out.With(request.Pick("Record-Route")...)
	}
	return out.With(response.Headers...).Bytes()
}

func receivedVia(m *Message) string {
	via := m.via.Clone()
	if via.Params.Has("rport") {
		via.Params.Add("rport", strconv.Itoa(int(m.Source.Port)))
	}
	if peer := m.Peer.String(); via.Params.Has("rport") || strings.Trim(via.Host, "[]") != peer {
		via.Params.Add("received", peer)
	}
	return via.Value()
}
