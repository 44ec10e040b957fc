package ng

import (
	"encoding/json"
	"strconv"
)

const (
	maxDatagram = 65507 // what UDP carries over IPv4
	// oneFrame is a reply that Ethernet carries whole, with room for a tunnel.
	// A lost fragment makes a SIP server take us for dead.
	oneFrame = 1400
)

// reply writes a cookie and a dictionary, in the request's encoding. A copy of
// it is a mark to which the original can be set back.
type reply struct {
	bytes []byte
	json  bool
	comma bool // JSON needs one before the next member
}

func (w *reply) separate() {
	if w.json && w.comma {
		w.bytes = append(w.bytes, ',')
	}
	w.comma = true
}

func (w *reply) bracket(bencode, json byte) {
	if w.json {
		bencode = json
	}
	w.bytes = append(w.bytes, bencode)
}

func (w *reply) dict(members func()) { w.nest('d', '{', '}', members) }
func (w *reply) list(members func()) { w.nest('l', '[', ']', members) }

func (w *reply) nest(kind, opening, closing byte, members func()) {
	w.separate()
	w.bracket(kind, opening)
	w.comma = false
	members()
	w.bracket('e', closing)
	w.comma = true
}

// key is followed by exactly one value.
func (w *reply) key(name string) *reply {
	if w.text(name); w.json {
		w.bytes, w.comma = append(w.bytes, ':'), false
	}
	return w
}

func (w *reply) text(s string) {
	if w.separate(); w.json {
		quoted, _ := json.Marshal(s) // a string never fails
		w.bytes = append(w.bytes, quoted...)
		return
	}
	w.bytes = append(append(strconv.AppendInt(w.bytes, int64(len(s)), 10), ':'), s...)
}

func (w *reply) number(n int64) {
	if w.separate(); w.json {
		w.bytes = strconv.AppendInt(w.bytes, n, 10)
		return
	}
	w.bytes = append(strconv.AppendInt(append(w.bytes, 'i'), n, 10), 'e')
}
