package sip

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

func TestAMalformedRequestIsToldWhy(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	offer, list := ann.NewCall(ann.PSI).SDP(), mcxml.List{bob.User}.Part()
	info := func(text string) mcxml.Parts { return mcxml.Parts{offer, raw(mcxml.TypeInfo, text), list} }
	for reason, parts := range map[string]mcxml.Parts{
		"syntax error":   info("<mcpttinfo><mcptt-Params></mcpttinfo>"),
		"entities":       info(`<!DOCTYPE a [<!ENTITY b "c">]><mcpttinfo>&b;</mcpttinfo>`),
		"nested deeper":  info("<mcpttinfo>" + strings.Repeat("<a>", 99)),
		"true nor false": info("<mcpttinfo><mcptt-Params><emergency-ind>maybe</emergency-ind></mcptt-Params></mcpttinfo>"),
		"no URI may":     {offer, private.Part(), mcxml.List{"sip:bob@lab.example\r\nEvil: yes"}.Part()},
		"application/sd": {mcxml.SDP("v=0\r\nm=audio \"\r\n"), private.Part(), list},
	} {
		ann.Ask("INVITE", ann.PSI, parts).Is(400, reason)
	}
	whole := mcxml.Parts{offer, private.Part(), list}
	ann.Ask("INVITE", ann.PSI, whole, "Content-Type: multipart/mixed").Is(400, "boundary")
	ann.Ask("INVITE", ann.PSI, whole, "Content-Type: multipart/mixed;boundary=other").Is(400, "boundary")
	ann.Ask("INVITE", ann.PSI, whole, "Contact:").Is(400, "Contact")
	ann.Ask("INVITE", ann.PSI, whole, "Content-Encoding: gzip").Is(415)
	ann.Ask("INVITE", ann.PSI, whole[1:]).Is(488, "no SDP offer")
	ann.Ask("REGISTER", ann.PSI, mcxml.Parts{raw(mcxml.TypeSIP, "junk")}).Is(400, "message/sip")
	ann.Ask("PUBLISH", ann.PSI, mcxml.Parts{raw(mcxml.TypeSettings, "<a/>")}, "Event: poc-settings").Is(400, "poc-settings")
	ann.Ask("PUBLISH", ann.PSI, mcxml.Parts{raw(mcxml.TypePresence, "<")}, "Event: presence").Is(400, "pidf")
	bob.Undisturbed()
	l.holds(0, 0)
}

func TestWhatIsMissingIsRefusedCleanly(t *testing.T) {
	ann := parallel(t).login("ann")
	for text, info := range map[string]mcxml.Info{
		"emergency alerts":                      {RequestURI: fire, Alert: mcxml.True},
		"private-call-call-back-request":        {RequestType: "private-call-call-back-request"},
		"remotely-initiated-group-call-request": {RequestType: "remotely-initiated-group-call-request"},
	} {
		ann.Ask("MESSAGE", ann.PSI, mcxml.Parts{info.Part()}).Is(403, `"100 function not allowed due to `+text)
	}
	ann.Ask("SUBSCRIBE", ann.PSI, nil, "Event: reg").Is(489)
	ann.Ask("PRACK", ann.PSI, nil).Is(405).Says("Allow", "INVITE")
	ann.Ask("BYE", ann.PSI, nil).Is(481)
	ann.Ask("OPTIONS", "sip:127.0.0.1", nil).Is(200).Says("Allow", "PUBLISH")
}

func TestTheFirstDraftOfMCPTTInfoMakesACall(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	draft := raw(mcxml.TypeInfo, `<mpcttinfo><mcptt-Params><session-type>prearranged</session-type>
		<mcptt-request-uri>sip:fire@LAB.example</mcptt-request-uri><emergency-ind>true</emergency-ind></mcptt-Params></mpcttinfo>`)
	a := ann.NewCall(ann.PSI)
	a.Invite = a.Send(a.Dialog, "INVITE", mcxml.Parts{draft, a.SDP()}, "a: *"+siptest.Tags)
	connect(a, bob)
	equal(t, "the class", l.onlyCall().Priority, control.Emergency)
}

// The samples name addresses that are not ours, so the test runs in a network
// namespace with no way out.
func TestMessagesOfOtherImplementations(t *testing.T) {
	sample := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join("..", "..", "..", "shared", "data", "sip", name))
		if err != nil {
			t.Skip("the sample messages are absent: ", err)
		}
		return data
	}
	sample("cims-private-invite.txt")
	const caller, callee, group = "tel:+82510002001", "tel:+82510002002", "sip:mcptt-group-A@mcptt-server.sina.ir"
	host := hoststest.Host(t)
	l := parallel(t, func(s *setup) {
		s.host, s.PSI = host, "sip:mcptt_psi@ptt.cims.example.kr"
		profile := Profile{Allow: s.user("ann").Allow, ImplicitAffiliations: []string{group}}
		s.Users = []User{{ID: caller, Profile: profile}, {ID: callee, Profile: profile}}
		s.Groups = []Group{{ID: group, Members: []string{caller, callee}}}
	})
	login := func(user, impu, client string) *siptest.Phone {
		p := siptest.New(t, host, l.addr(), "sample")
		p.PSI, p.IMPU, p.Settings.ClientID, p.Settings.Multiplex = l.config.PSI, impu, client, false
		return p.Login(must(issuerKey.Mint(siptest.Issuer, user, 1<<40)))
	}
	a := login(caller, "sip:+82510002001@ptt.cims.example.kr", "urn:uuid:2f6b8c4e-1a2b-4c3d-9e8f-0a1b2c3d4e5f")
	b := login(callee, "sip:b@ims.example", "b")
	final := func(message []byte) siptest.Message {
		a.Write(message)
		callID := regexp.MustCompile(`Call-ID: (\S+)`).FindSubmatch(message)[1]
		return a.Take("final response", func(m siptest.Message) bool { return m.Status >= 200 && m.CallID == string(callID) })
	}
	// fill does what SIPp would.
	fill := func(text []byte, pairs ...string) []byte {
		head, body, _ := strings.Cut(strings.NewReplacer(append(pairs, "\n", "\r\n", "[media_ip]", "127.0.0.1", "[media_port]", "6000",
			"[local_ip]:[local_port]", a.Addr.String(), "[remote_ip]:[remote_port]", l.addr().String(), "[transport]", "UDP",
			"[service]", "c1", "[branch]", "z9hG4bKs", "[call_number]", "1", "[call_id]", "sipp", "[cseq]", "1")...).Replace(string(text)), "\r\n\r\n")
		return []byte(strings.Replace(head, "[len]", fmt.Sprint(len(body)), 1) + "\r\n\r\n" + body)
	}

	final(sample("cims-settings-publish.txt")).Is(412)
	tag := l.clients.find(refUser, caller)[0].SettingsTag
	final(bytes.Replace(bytes.Replace(sample("cims-settings-publish.txt"), []byte("poc-etag-1"), []byte(tag), 1), []byte("poc-p2"), []byte("poc-p3"), 1)).Is(200)
	final(sample("cims-rejoin-invite.txt")).Is(404, "no such session")
	for name, floorControl := range map[string]bool{"cims-private-invite.txt": true, "cims-no-floor-invite.txt": false} {
		a.Write(sample(name))
		invite := b.Expect("INVITE").Says("Answer-Mode", "Manual")
		b.Respond(invite, 200, mcxml.Parts{mcxml.SDP(strings.ReplaceAll(invite.SDP, "127.0.0.1", "127.0.0.2"))})
		equal(t, "floor control in "+name, strings.Contains(a.Take("200", func(m siptest.Message) bool {
			return m.Status == 200 && m.Method == "INVITE"
		}).SDP, "m=application"), floorControl)
	}

	l.config.PSI = "sip:mcptt@sina.example"
	l.reload()
	final(fill(sample("alishir-invite.txt"))).Is(404, `"141 `)
	known := []string{"From: mcptt_c1", "P-Asserted-Identity: <" + a.IMPU + ">\r\nFrom: mcptt_c1", "[call_id]", "known"}
	final(fill(sample("alishir-invite.txt"), known...)).Is(403, "Accept-Contact")
	known[1], known[3] = "Accept-Contact: *"+siptest.Tags+"\r\n"+known[1], "tagged"
	a.Write(fill(sample("alishir-invite.txt"), known...))
	invite := b.Expect("INVITE")
	b.Write(fill(sample("alishir-200-ok.txt"), "[last_Via:]", "Via: "+invite.Get("Via"), "[last_to]", "To: "+invite.Get("To")+";tag=s",
		"[last_from]", "From: "+invite.Get("From"), "[last_Call-ID:]", "Call-ID: "+invite.CallID, "[last_cseq]", "CSeq: 1 INVITE", "[media_port]", "6002"))
	a.Take("200", func(m siptest.Message) bool { return m.CallID == "tagged" && m.Status >= 200 }).Is(200)
}
