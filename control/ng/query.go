package ng

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"mediaproxy/control"
)

const defaultListLimit = 32

// lookUp returns the call that a request names, as we and the plane have it.
func (s *Server) lookUp(r *request) (c *call, view control.Call, err error) {
	if r.callID == "" {
		return nil, view, errNoCallID
	}
	if c = s.calls[r.callID]; c != nil {
		c, view, err = s.inspect(c)
	}
	if c == nil {
		err = errUnknownCall
	}
	return c, view, err
}

// detail is how much a query tells of each party.
type detail int

const (
	noParties detail = iota
	namesOnly
	withPorts
	withEndpoints
)

func (s *Server) query(r *request, w *reply) error {
	c, view, err := s.lookUp(r)
	if err != nil {
		return err
	}
	if tag := cmp.Or(r.fromTag, r.toTag); tag != "" {
		named := cmp.Or(c.tagged(r.fromTag), c.tagged(r.toTag))
		c = c.clone()
		c.Parties = slices.DeleteFunc(c.Parties, func(p *party) bool { return named == nil || p.Leg != named.Leg && !linked(p, named) })
	}
	writeTotals(w, c, view)
	const room = 96 // for the result and the warning
	for start, level := *w, withEndpoints; level > noParties; level-- {
		w.key("tags").dict(func() {
			for _, p := range c.Parties {
				// A fork that has not answered has no tag yet.
				w.key(cmp.Or(string(p.tag()), string(p.Leg))).dict(func() { writeParty(w, p, view.Legs[p.Leg], level) })
			}
		})
		if len(w.bytes)+room <= oneFrame {
			break
		}
		*w, r.warning = start, "details were left out, to fit one frame"
	}
	return nil
}

func writeTotals(w *reply, c *call, view control.Call) {
	var sum control.Traffic
	for _, p := range c.Parties {
		received := view.Legs[p.Leg].Received
		sum.Packets, sum.Bytes = sum.Packets+received.Packets, sum.Bytes+received.Bytes
	}
	w.key("created").number(view.Created.Unix())
	w.key("last signal").number(c.Signal)
	w.key("totals").dict(func() {
		writeTraffic(w.key("RTP"), sum)
		writeTraffic(w.key("RTCP"), control.Traffic{}) // the modules want it; the plane does not count it by call
	})
}

func writeTraffic(w *reply, t control.Traffic) {
	w.dict(func() {
		w.key("packets").number(int64(t.Packets))
		w.key("bytes").number(int64(t.Bytes))
		w.key("errors").number(0)
	})
}

func writeParty(w *reply, p *party, leg control.Leg, level detail) {
	optional := func(key string, value text) {
		if value != "" {
			w.key(key).text(string(value))
		}
	}
	w.key("tag").text(string(p.tag()))
	optional("label", p.Label)
	optional("via-branch", p.Branch)
	writeTraffic(w.key("stats"), leg.Received)
	if level < withPorts {
		return
	}
	w.key("medias").list(func() {
		for i, stream := range leg.Streams {
			w.dict(func() {
				w.key("index").number(int64(i + 1))
				if stream.Media == "MCPTT" {
					stream.Media = "application"
				}
				w.key("type").text(stream.Media)
				w.key("streams").list(func() { w.dict(func() { writeStream(w, stream, level) }) })
			})
		}
	})
}

func writeStream(w *reply, stream control.Stream, level detail) {
	if local, err := netip.ParseAddrPort(stream.Local); err == nil {
		w.key("local port").number(int64(local.Port()))
	}
	writeEndpoint(w, "endpoint", cmp.Or(stream.Learnt, stream.Remote))
	if level == withEndpoints {
		writeEndpoint(w, "advertised endpoint", stream.Remote)
	}
}

func writeEndpoint(w *reply, key, address string) {
	at, err := netip.ParseAddrPort(address)
	if err != nil {
		return
	}
	w.key(key).dict(func() {
		family := "IPv6"
		if at.Addr().Is4() {
			family = "IPv4"
		}
		w.key("family").text(family)
		w.key("address").text(at.Addr().String())
		w.key("port").number(int64(at.Port()))
	})
}

// list gives as many as were asked for, up to a whole datagram.
func (s *Server) list(r *request, w *reply) error {
	limit := r.limit
	if limit <= 0 {
		limit = defaultListLimit
	}
	const room = 128 // for the result and the warning
	w.key("calls").list(func() {
		listed := 0
		for id := range s.calls {
			before := *w
			if w.text(string(id)); len(w.bytes)+room > maxDatagram {
				*w, r.warning = before, "only "+strconv.Itoa(listed)+" calls fit a datagram"
				return
			}
			if listed++; listed == limit {
				return
			}
		}
	})
	return nil
}
