package plane

import (
	"net/netip"
	"unique"
)

// purpose is what a stream carries.
type purpose uint8

const (
	forSpeech  purpose = iota
	forControl         // the media plane control channel
	forRTP             // video, say
	forOpaque          // datagrams that we do not read
)

// streamID matches a section of an answer with its offer by kind, since some
// peers leave out the sections that they refuse.
type streamID struct {
	Kind unique.Handle[string]
	Nth  uint8 // among the sections of that kind
}

// stream is the record of one media section.
type stream struct {
	ID     streamID
	Types  [2]uint64 // the payload types of offer and answer, as bits
	Drift  *drift    // nil for most; never changed in place
	Local  endpoint
	Remote [sides]endpoint // as signalled

	Purpose purpose
	Paired  bool // the next port is for RTCP
	RTCPMux bool // but goes unused
	Shared  bool
	// ByAddress marks a stream on a shared port whose packets have no SSRC to
	// go by. It must be the only one from its peer's address.
	ByAddress       bool
	Sends, Receives bool // of the peer
	Secure          bool
}

// side is one of a stream's two ports.
type side uint8

const (
	mainSide side = iota
	rtcpSide
	sides
)

// drift is how a stream differs from what its SDP says.
type drift struct {
	Latches [sides]latch
	Former  former
}

// former is where a stream was before the call's class changed. Both ends may
// move then (TS 24.379 §6.2.1), and the peer does so only once it has our SDP.
type former struct {
	Local, From netip.AddrPort
	Until       moment
}

type latch struct {
	Learnt    netip.AddrPort
	Barred    [2]netip.AddrPort // where the peer was before it moved
	OpenUntil moment            // till then Learnt may change once more
	Muted     bool              // on hold by a zero address: it is sent nothing
}

// path is the far end of one side of a stream.
type path struct {
	Signalled netip.AddrPort
	latch
}

var noDrift drift

func (s *stream) drift() *drift {
	if s.Drift == nil {
		return &noDrift
	}
	return s.Drift
}

func (s *stream) editDrift(edit func(*drift)) {
	d := *s.drift()
	if edit(&d); d == noDrift {
		s.Drift = nil
	} else if d != *s.drift() {
		s.Drift = new(d)
	}
}

func (s *stream) path(at side) path { return path{s.Remote[at].addrPort(), s.drift().Latches[at]} }

func (s *stream) setPath(at side, p path) {
	s.Remote[at] = endpointOf(p.Signalled)
	if p.latch != s.drift().Latches[at] {
		s.editDrift(func(d *drift) { d.Latches[at] = p.latch })
	}
}

func (s *stream) signalled() netip.AddrPort { return s.Remote[mainSide].addrPort() }

// source is where a side's packets are taken from.
func (s *stream) source(at side) netip.AddrPort {
	if learnt := s.drift().Latches[at].Learnt; learnt.IsValid() {
		return learnt
	}
	return s.Remote[at].addrPort()
}

// local is our main port.
func (s *stream) local() netip.AddrPort { return s.Local.addrPort() }

func (s *stream) port(at side) netip.AddrPort {
	return netip.AddrPortFrom(s.local().Addr(), s.Local.Port+uint16(at))
}

func (s *stream) owns(local netip.AddrPort) bool {
	return local == s.local() || s.Paired && local == s.port(rtcpSide)
}

// reports is the side that carries RTCP.
func (s *stream) reports() side {
	if s.RTCPMux {
		return mainSide
	}
	return rtcpSide
}

// bySSRC reports whether the stream's packets are told apart by SSRC alone.
func (s *stream) bySSRC() bool { return s.Shared && !s.ByAddress }

func (s *stream) hasType(payloadType uint8) bool {
	return s.Types[payloadType/64]&(1<<(payloadType%64)) != 0
}

func nextPort(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr(), a.Port()+1) }
