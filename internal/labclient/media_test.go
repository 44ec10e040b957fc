package labclient

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/speech"
)

// say returns the SSRC under which a word reaches the server.
func (s *server) say(call *Call) floor.SSRC {
	s.Helper()
	s.must(call.Handset.Talk(s.Context(), []handset.Frame{{Payload: []byte("word")}}, func([]byte) {}))
	packet := next(s, s.speech)
	equal(s, "payload", string(packet[12:]), "word")
	return floor.SSRC(binary.BigEndian.Uint32(packet[8:]))
}

func TestOfferHasSpeechAndAMultiplexedControlChannel(t *testing.T) { // TS 24.379 clause 6.2.1
	s := newServer(t, func(c *Config) {
		c.Profile = Profile{Priority: 7, Encodings: map[string]string{fire: "pcmu", bob: "AMR-WB"}}
	})
	for group, codec := range map[string]string{fire: "0 PCMU/8000", bob: "8 PCMA/8000", cat: "8 PCMA/8000"} {
		call, invite := s.dial(Request{Type: mcxml.Chat, To: []string{group}})
		d := s.description(invite)
		if len(d.Media) != 2 || d.Media[0].Lines[1] != "i=speech" || !d.Media[1].IsControl() {
			t.Fatalf("offer:\n%s", d)
		}
		equal(t, "codecs", fmt.Sprint(d.Speech().Codecs()), "["+codec+"]")
		equal(t, "parameters", d.Control().Params.String(), fmt.Sprint("mc_queueing;mc_priority=7;mc_floor_ssrc=", uint32(call.Handset.Session.FloorSSRC)))
		s.refuse(call, invite, 404)
	}
}

func TestAnImplicitRequestTalksUnderTheServersSSRC(t *testing.T) { // clauses 6.2.1 and 6.4
	s := newServer(t)
	s.session.Params = sdp.Params{}.With(sdp.ImplicitRequest).With(sdp.Granted).WithNumber(sdp.AudioSSRC, 4711)
	call, invite := s.connect(Request{Type: mcxml.Private, To: []string{bob}, Talk: true})
	equal(t, "asked", s.sessionIn(invite).Params.Has(sdp.ImplicitRequest), true)
	_, err := call.Handset.Await(t.Context(), floor.EventGranted)
	s.must(err)
	equal(t, "SSRC", s.say(call), 4711)
	s.must(call.Release())
	equal(t, "SSRC of Floor Release", next(t, s.control).SSRC(), s.session.FloorSSRC)
	s.hangUp()

	// The same answer grants nothing to a call that did not ask.
	call, _ = s.connect(toBob)
	s.must(call.Press())
	equal(t, "message", next(t, s.control).Type(), floor.Request)
}

func TestAServerThatDoesNotMultiplex(t *testing.T) { // clause 6.2.1, note 4
	s := newServer(t)
	s.session.FloorSSRC = 0
	call, invite := s.connect(toBob)
	s.must(call.Press())
	equal(t, "the request has an SSRC", next(t, s.control).SSRC() != 0, true)
	client := s.sessionIn(invite)
	client.FloorSSRC = 99 // not the one that was offered
	s.must(s.sockets.SendMessage(client, floor.Build(nil, floor.Granted, 0).Message()))
	_, err := call.Handset.Await(t.Context(), floor.EventGranted)
	s.must(err)
	equal(t, "the speech has an SSRC", s.say(call) != 0, true)
}

func TestWithoutFloorControl(t *testing.T) { // clause 11.1.2.2
	s := newServer(t)
	call, invite := s.connect(Request{Type: mcxml.Private, To: []string{bob}, NoFloor: true, Talk: true})
	if text := invite.sdp(); strings.Contains(text, "m=application") || strings.Contains(text, "mc_") {
		t.Errorf("offer:\n%s", text)
	}
	s.must(call.Press())
	s.say(call)
	equal(t, "floor messages", len(s.control), 0)
}

func TestAnswerMirrorsTheOffer(t *testing.T) { // clause 6.2.2, RFC 3264 section 6
	const head = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
	s := newServer(t, autoAnswer)
	audio := fmt.Sprintf("m=audio %d RTP/AVP 97 0\r\na=rtpmap:97 AMR-WB/16000\r\n", s.session.Audio.Port())
	channel := fmt.Sprintf("m=application %d UDP MCPTT\r\na=fmtp:MCPTT mc_priority=5;mc_implicit_request", s.session.Control.Port())
	answer := func(media string) *sdp.Description {
		d := s.description(s.ring(mcxml.Parts{mcxml.SDP(head + media)}).gets(200))
		s.hangUp()
		return d
	}

	d := answer(channel + ";mc_queueing;mc_floor_ssrc=77\r\nm=video 9 RTP/AVP 31\r\n" + audio)
	if len(d.Media) != 3 || d.Control() != d.Media[0] || d.Media[1].Lines[0] != "m=video 0 RTP/AVP 31" || d.Speech() != d.Media[2] {
		t.Fatalf("answer:\n%s", d)
	}
	equal(t, "codecs", fmt.Sprint(d.Speech().Codecs()), "[0 PCMU/8000]")
	equal(t, "titled", slices.Contains(d.Speech().Lines, "i=speech"), true)
	equal(t, "parameters", d.Control().Params.Without(sdp.FloorSSRC).String(), "mc_queueing;mc_priority=1")
	if ssrc, found := d.Control().Params.Number(sdp.FloorSSRC); !found || ssrc == 77 || d.Control().Port == s.session.Control.Port() {
		t.Errorf("the control channel is not its own:\n%s", d)
	}
	equal(t, "queueing that was not offered", answer(audio+channel+"\r\n").Control().Params.Has(sdp.Queueing), false)
	equal(t, "sections without floor control", len(answer(audio).Media), 1)
	s.ring(mcxml.Parts{mcxml.SDP(head + strings.Replace(audio, "97 0", "97", 1))}).gets(488)
}

func TestAnswerTakesTheOffersPayloadTypeAndPacking(t *testing.T) {
	codec, err := speech.ParseCodec("AMR-WB/16000;octet-align=1")
	if err != nil {
		t.Fatal(err)
	}
	s := newServer(t, autoAnswer, func(c *Config) { c.Codec = codec })
	s.session.Codec = handset.Codec{Type: 104, Name: "amr-wb", Rate: 16000}
	s.ring(mcxml.Parts{s.sdp()}).gets(488)
	s.session.Codec.Fmtp = "mode-change-capability=2; octet-align=1"
	equal(t, "codecs", fmt.Sprint(s.description(s.ring(mcxml.Parts{s.sdp()}).gets(200)).Speech().Codecs()), "[104 AMR-WB/16000 octet-align=1]")
}

func TestAmbientListeningGoesOneWay(t *testing.T) { // clauses 6.2.1 and 6.2.2
	s := newServer(t, autoAnswer)
	for kind, direction := range map[mcxml.AmbientType]sdp.Direction{mcxml.RemoteInit: sdp.RecvOnly, mcxml.LocalInit: sdp.SendOnly} {
		call, invite := s.dial(Request{Type: mcxml.AmbientListening, To: []string{bob}, Ambient: kind})
		equal(t, "offer", s.sessionIn(invite).Direction, direction)
		equal(t, "type", invite.info.AmbientType, kind)
		s.refuse(call, invite, 480)

		s.session.Direction = direction
		equal(t, "answer", s.sessionIn(s.ring(mcxml.Parts{s.sdp()}).gets(200)).Direction, direction.Reverse())
		s.send("BYE", nil).gets(200)
	}
}
