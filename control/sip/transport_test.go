package sip

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"mediaproxy/internal/sipstack"
)

func TestCallsOnEveryTransport(t *testing.T) {
	web := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	web.Close()
	roots := web.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	for _, transport := range []sipstack.Transport{sipstack.UDP, sipstack.TCP, sipstack.TLS} {
		t.Run(string(transport), func(t *testing.T) {
			l := parallel(t, withEndings, func(s *setup) {
				s.TLSAddr, s.TLS = netip.AddrPortFrom(loopback, 0), &tls.Config{Certificates: web.TLS.Certificates}
			})
			// The agent has no TLS listener: the calls to it use the connection that it opened.
			a := newAgent(l, transport, sipstack.Options{TLS: &tls.Config{RootCAs: roots}})
			a.login(l, "ann", true)
			for how, status := range map[ending]int{callerBye: 200, calleeBye: 200, cancelled: 487, refused: 486} {
				a.login(l, string(how), true)
				equal(t, "the outcome of "+string(how), a.call(how), status)
				l.holds(0, 0)
			}
		})
	}
}

func TestAConnectionThatSaysNothingIsClosed(t *testing.T) {
	l := parallel(t, hurried)
	for _, opening := range []string{"", "\r\n\r\n"} {
		conn := must(net.Dial("tcp", l.addr().String()))
		defer conn.Close()
		must(conn.Write([]byte(opening)))
		equal(t, "the error", conn.SetReadDeadline(time.Now().Add(30*time.Second)), nil)
		_, err := io.ReadAll(conn)
		equal(t, "the error", err, nil)
	}
	l.eventually("the end of the connections", func() bool { return l.stack.Connections() == 0 })
}
