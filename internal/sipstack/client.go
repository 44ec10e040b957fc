package sipstack

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"sync"
)

// maxForks bounds the dialogs that one INVITE may start.
const maxForks = 16

// ClientTx is a request that we sent.
type ClientTx struct {
	stack  *Stack
	key    clientKey
	dialog Dialog
	hop    Hop

	mu          sync.Mutex // guards the rest; held during callbacks
	timer       schedule
	request     *Message // nil once it has its final response
	handle      func(*Message)
	provisional bool
	cancelling  bool
	withholding bool // the ACK of the first 2xx, until Ack
	acks        []sentAck
}

type clientKey struct{ branch, method string }

// sentAck is repeated with each repeat of the response that has its tag.
type sentAck struct {
	tag  string
	hop  Hop
	data []byte
}

// Send sends the request that d has just made. handle, if not nil, gets the
// responses and exactly one final one: 408 if the peer is silent, and 503 if
// it cannot be reached. Final responses to an INVITE are acknowledged here,
// and where a proxy forked it, every 2xx but the first is ended with BYE.
func (s *Stack) Send(d Dialog, request *Message, handle func(*Message)) *ClientTx {
	return s.send(d, request, handle, false)
}

// Invite is Send for an INVITE whose first 2xx is acknowledged only by Ack, so
// that what it brings about can be stored first.
func (s *Stack) Invite(d Dialog, request *Message, handle func(*Message)) *ClientTx {
	return s.send(d, request, handle, true)
}

// Ack sends the ACK that Invite has withheld, if there is one. Call it after the final response.
func (tx *ClientTx) Ack() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.withholding && len(tx.acks) > 0 {
		tx.withholding = false
		tx.acknowledge(0)
	}
}

func (tx *ClientTx) acknowledge(i int) {
	if i > 0 || !tx.withholding {
		tx.stack.write(tx.acks[i].hop, tx.acks[i].data, nil)
	}
}

func (s *Stack) send(d Dialog, request *Message, handle func(*Message), withholding bool) *ClientTx {
	hop, err := s.Hop(d.Target)
	tx := &ClientTx{stack: s, dialog: d, hop: hop, request: request, handle: handle, withholding: withholding}
	tx.key = clientKey{s.addVia(request, hop, branchFor(d, request.Method)), request.Method}
	if err != nil {
		s.undelivered(hop, err, tx.unreachable)
	} else {
		tx.start()
	}
	return tx
}

// Resume takes up the INVITE that an earlier process sent last in a dialog,
// without sending it again, so that it can be cancelled and its response
// acknowledged. handle is as for Send.
func (s *Stack) Resume(d Dialog, handle func(*Message)) *ClientTx {
	d.LocalSeq--
	request := d.Request("INVITE")
	hop, _ := s.Hop(d.Target) // with no hop it times out
	tx := &ClientTx{stack: s, dialog: d, hop: hop, request: request, handle: handle, provisional: true}
	tx.key = clientKey{s.addVia(request, hop, branchFor(d, "INVITE")), "INVITE"}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	s.mu.Lock()
	s.clients[tx.key] = tx
	s.mu.Unlock()
	tx.timer.once(s, &tx.mu, timeout*s.options.T1, tx.timeOut)
	return tx
}

// branchFor derives an INVITE's branch from its dialog, so Resume needs no more.
func branchFor(d Dialog, method string) string {
	if method != "INVITE" {
		return Token()
	}
	sum := sha256.Sum256(fmt.Appendln(nil, d.CallID, d.LocalTag, d.RemoteTag, d.LocalSeq))
	return hex.EncodeToString(sum[:12])
}

func (s *Stack) addVia(request *Message, hop Hop, unique string) (branch string) {
	branch = "z9hG4bK" + unique
	via := Header{"Via", "SIP/2.0/" + string(hop.Transport) + " " + s.sentBy(hop.Transport) + ";rport;branch=" + branch}
	request.Headers = slices.Insert(request.Headers, 0, via)
	if request.Get("Max-Forwards") == "" {
		request.Add("Max-Forwards", "70")
	}
	return branch
}

func (tx *ClientTx) start() {
	s := tx.stack
	tx.mu.Lock()
	defer tx.mu.Unlock()
	s.mu.Lock()
	s.clients[tx.key] = tx
	s.mu.Unlock()
	data := tx.request.Bytes()
	send := func() { s.write(tx.hop, data, tx.unreachable) }
	resend := send
	if tx.hop.Transport != UDP {
		resend = nil
	}
	if tx.key.method == "INVITE" {
		tx.timer.repeat(s, &tx.mu, timeout, resend, tx.timeOut)
	} else {
		tx.timer.repeat(s, &tx.mu, t2, resend, tx.timeOut)
	}
	send()
}

func (tx *ClientTx) timeOut() { tx.giveUp(408) }

func (tx *ClientTx) unreachable() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.giveUp(503)
}

func (tx *ClientTx) giveUp(status int) {
	if tx.request != nil {
		tx.finish(Response(status))
		tx.forget()
	}
}

func (tx *ClientTx) finish(response *Message) {
	handle := tx.handle
	tx.stack.options.Count(false, tx.key.method, response.Status)
	tx.timer.stop()
	tx.request, tx.handle = nil, nil
	if handle != nil {
		handle(response)
	}
}

func (tx *ClientTx) forget() {
	tx.stack.mu.Lock()
	defer tx.stack.mu.Unlock()
	delete(tx.stack.clients, tx.key)
}

func (s *Stack) receiveResponse(m *Message) {
	s.mu.Lock()
	tx := s.clients[clientKey{m.via.Params.GetOr("branch", ""), m.Method}]
	s.mu.Unlock()
	if tx == nil {
		return
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	switch {
	case m.Method == "INVITE" && m.Status >= 200:
		tx.inviteAnswered(m)
	case tx.request == nil:
	case m.Status >= 200:
		tx.finish(m)
		tx.forget()
	default:
		if m.Method == "INVITE" && !tx.provisional {
			tx.provisional = true
			if tx.timer.stop(); tx.cancelling {
				tx.sendCancel()
			}
		}
		if tx.handle != nil {
			tx.handle(m)
		}
	}
}

func (tx *ClientTx) inviteAnswered(m *Message) {
	s, tag, first := tx.stack, m.To.Tag(), tx.request != nil
	if i := slices.IndexFunc(tx.acks, func(a sentAck) bool { return a.tag == tag }); i >= 0 {
		tx.acknowledge(i)
		return
	}
	if !first && m.Status >= 300 || len(tx.acks) >= maxForks {
		return
	}
	d, ack := tx.dialog, sentAck{tag: tag, hop: tx.hop}
	if m.Status >= 300 {
		ack.data, tx.withholding = tx.sibling("ACK", m).Bytes(), false
	} else {
		if d.RemoteTag == "" {
			d.Establish(m)
		} else {
			d.Refresh(m)
		}
		if hop, err := s.Hop(d.Target); err == nil {
			ack.hop = hop
		}
		request := d.Request("ACK")
		s.addVia(request, ack.hop, Token())
		ack.data = request.Bytes()
	}
	tx.acks = append(tx.acks, ack)
	tx.acknowledge(len(tx.acks) - 1)
	if !first {
		bye := d.Request("BYE")
		s.Send(d, bye, nil)
		return
	}
	tx.finish(m)
	tx.timer.once(s, &tx.mu, timeout*s.options.T1, tx.forget)
}

// sibling returns the CANCEL or the ACK that shares the INVITE's branch. Its
// To is that of the message given.
func (tx *ClientTx) sibling(method string, to *Message) *Message {
	m := &Message{Method: method, URI: tx.request.URI, Headers: tx.request.Pick("Via", "Max-Forwards", "Route", "From", "Call-ID")}
	m.Add("To", to.Get("To"))
	m.Add("CSeq", strconv.FormatUint(uint64(tx.dialog.LocalSeq), 10)+" "+method)
	return m
}

// Cancel cancels an INVITE, once the peer has responded at all (RFC 3261
// section 9.1). Its final response still comes, and may be a 2xx.
func (tx *ClientTx) Cancel() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.request != nil && !tx.cancelling {
		if tx.cancelling = true; tx.provisional {
			tx.sendCancel()
		}
	}
}

func (tx *ClientTx) sendCancel() {
	s := tx.stack
	(&ClientTx{stack: s, key: clientKey{tx.key.branch, "CANCEL"}, hop: tx.hop, request: tx.sibling("CANCEL", tx.request)}).start()
	tx.timer.once(s, &tx.mu, timeout*s.options.T1, tx.timeOut)
}
