package sipstack

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func serve(t *testing.T, options Options, handle func(*ServerTx)) *Stack {
	options.Addr = netip.MustParseAddrPort("127.0.0.1:0")
	s := must(Listen(options))
	t.Cleanup(s.Close)
	s.Serve(handle)
	return s
}

func echo(tx *ServerTx) { tx.Respond(&Message{Status: 200, Reason: "OK", Body: tx.Request.Body}) }

// wire is the far end of a socket.
type wire struct {
	t *testing.T
	net.Conn
	stream *bufio.Reader
}

func dial(t *testing.T, s *Stack, network string) *wire {
	conn := must(net.Dial(network, s.sentBy(UDP)))
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
	return &wire{t, conn, bufio.NewReaderSize(conn, MaxMessage)}
}

func (w *wire) say(text string) { must(io.WriteString(w, text)) }

func (w *wire) hear() *Message {
	w.t.Helper()
	var data bytes.Buffer
	if err := frame(w.stream, &data); err != nil {
		w.t.Fatal(err)
	}
	m, _ := Parse(data.Bytes())
	return m
}

func text(method, branch, extra, body string) string {
	return fmt.Sprintf("%s sip:a@x SIP/2.0\r\nv: SIP/2.0/UDP inside.example;rport;branch=z9hG4bK%s\r\nf: \"A, <b>\" <sip:b@x>;tag=1\r\nt: sip:a@x\r\n"+
		"i: %[2]s\r\nCSeq: 1 %[1]s\r\n%[3]sl: %d\r\n\r\n%s", method, branch, extra, len(body), body)
}

func TestAStreamSurvivesWhatOneMessageGetsWrong(t *testing.T) {
	w := dial(t, serve(t, Options{}, echo), "tcp")
	w.say("\r\n\r\n")
	equal(t, must(w.stream.ReadString('\n')), "\r\n")
	w.say(text("INFO", "1", "no colon\r\n", "abc") + strings.Replace(text("INFO", "2", "", ""), "1 INFO", "1 BYE", 1))
	equal(t, w.hear().Status, 400)
	equal(t, w.hear().Get("Warning")[4:], w.RemoteAddr().String()+` "bad CSeq"`)

	zeros := text("INFO", "3", "Subject: "+strings.Repeat("s", 9000)+"\r\n", strings.Repeat("\x00", 40000))
	w.say(zeros[:len(zeros)-6])
	w.say(zeros[len(zeros)-6:])
	equal(t, len(w.hear().Body), 40000)

	w.say(strings.Replace(text("INFO", "4", "", ""), "l: 0", "l: 70000", 1))
	equal(t, w.hear().Status, 513)
	_, err := w.stream.ReadByte()
	equal(t, err, io.EOF)
}

func TestARepeatedRequestIsHandledOnce(t *testing.T) {
	var handled atomic.Int32
	w := dial(t, serve(t, Options{}, func(tx *ServerTx) {
		handled.Add(1)
		echo(tx)
	}), "udp")
	request := text("INFO", "1", "", strings.Repeat("large", 1600))
	w.say("junk")
	w.say(request)
	first := w.hear()
	w.say(request)
	equal(t, string(w.hear().Bytes()), string(first.Bytes()))
	equal(t, handled.Load(), 1)
	equal(t, len(first.Body), 8000)
	equal(t, strings.Contains(first.Get("Via"), fmt.Sprint("rport=", w.LocalAddr().(*net.UDPAddr).Port)), true)
	equal(t, strings.Contains(first.Get("Via"), "received=127.0.0.1"), true)
	w.say(text("CANCEL", "2", "", ""))
	equal(t, w.hear().Status, 481)
}

func TestAHostThatIsNotAdmittedCostsNothing(t *testing.T) {
	s := serve(t, Options{Admit: func(netip.Addr) bool { return false }}, echo)
	w := dial(t, s, "udp")
	w.say(text("INFO", "1", "", ""))
	equal(t, w.hear().Status, 403)
	equal(t, s.Transactions(), 0)
	_, err := dial(t, s, "tcp").stream.ReadByte()
	equal(t, err, io.EOF)
}

func TestASecondForkIsAcknowledgedAndEnded(t *testing.T) { // RFC 3261 section 13.2.2.4
	s := serve(t, Options{T1: time.Minute}, echo)
	w := dial(t, s, "udp")
	peer := "sip:" + w.LocalAddr().String()
	d, finals := NewDialog("sip:a@x", "sip:b@x", Target{URI: peer}), make(chan *Message, 3)
	request := d.Request("INVITE")
	s.Send(d, request, func(m *Message) { finals <- m })
	invite := w.hear()
	for _, tag := range []string{"first", "first", "second"} {
		w.say(string(reply(invite, Response(200, Header{"Contact", peer}), tag)))
		ack := w.hear()
		equal(t, ack.Method+" "+ack.To.Tag(), "ACK "+tag)
	}
	bye := w.hear()
	equal(t, bye.Get("CSeq")+" "+bye.To.Tag(), "2 BYE second")
	equal(t, len(finals), 1)
}

func TestEveryRequestGetsAFinalResponse(t *testing.T) {
	s := serve(t, Options{T1: 5 * time.Millisecond}, echo)
	patient, silent := serve(t, Options{}, echo), dial(t, s, "udp")
	for _, c := range []struct {
		from *Stack
		uri  string
		want int
	}{
		{s, "sip:" + silent.LocalAddr().String(), 408},
		{patient, "sip:127.0.0.1:1;transport=tcp", 503},
		{patient, "tel:1", 503},
		{patient, s.URI("a", TCP), 200},
	} {
		d, finals := NewDialog("sip:a@x", "sip:b@x", Target{URI: c.uri}), make(chan *Message, 1)
		request := d.Request("OPTIONS")
		c.from.Send(d, request, func(m *Message) { finals <- m })
		equal(t, (<-finals).Status, c.want)
	}
	equal(t, string(silent.hear().Bytes()), string(silent.hear().Bytes()))
}

func TestAddresses(t *testing.T) {
	for value, want := range map[string]Address{
		`"A; <b>, \"c\"" <sip:a@x;lr>;tag=1`: {"sip:a@x;lr", ";tag=1"},
		`sip:a@[::1]:5 ; +x="a;b"`:           {"sip:a@[::1]:5", `;+x="a;b"`},
		`A <tel:+1>`:                         {URI: "tel:+1"},
		`<sip:a@x`:                           {},
		`*`:                                  {},
	} {
		got, err := ParseAddress(value)
		equal(t, got, want)
		equal(t, err != nil, want == Address{})
	}
	equal(t, Identity("SIPS:Ann@LAB.example:5;user=phone?x=y"), "sip:Ann@lab.example")
	equal(t, must(HopTo("sips:a@[::1]")), Hop{TLS, "::1", 5061})
	equal(t, must(HopTo("sip:a@x:7;maddr=127.0.0.2;transport=TCP")), Hop{TCP, "127.0.0.2", 7})

	d := NewDialog("sip:a@x", "sip:b@x", Target{URI: "sip:b@x", Routes: []string{"<sip:strict>", "<sip:next;lr>"}})
	request := d.Request("BYE")
	equal(t, fmt.Sprint(request.URI, request.List("Route")), "sip:strict[<sip:next;lr> <sip:b@x>]")
}

func TestNoValueCanStartALine(t *testing.T) {
	s := serve(t, Options{}, echo)
	m := Response(400, s.Warning("a\"\r\nEvil: 1"), Header{"Subject", "b\nEvil: 2"})
	m.Reason = "c\r\nEvil: 3"
	equal(t, strings.Contains(string(m.Bytes()), "\nEvil"), false)
	equal(t, strings.Contains(string(m.Bytes()), `"a\"  Evil: 1"`), true)
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(text("INVITE", "1", "m: <sip:a@x;transport=tcp>, b\r\n folded\r\n", "body")))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, _ := Parse(data)
		if m == nil || m.via == nil {
			return
		}
		_, _ = HopTo(m.Contact().URI)
		answer := reply(m, Response(400), "tag")
		if head, _, _ := bytes.Cut(answer, []byte("\r\n\r\n")); !bytes.HasSuffix(head, []byte("Content-Length: 0")) {
			t.Fatalf("the request shaped the response:\n%s", answer)
		}
	})
}
