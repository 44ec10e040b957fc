package interop

import (
	"context"
	"errors"
	"net/netip"
	"os/exec"
	"path/filepath"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
)

// kamailio is the one host that the server and the clients take requests from,
// so a request that goes round it fails.
var kamailio = netip.MustParseAddrPort("127.0.0.2:5060")

// kamailioAsRegistrar keeps REGISTER from the server, which must then reach its
// clients through the outbound proxy.
func kamailioAsRegistrar(n *network) {
	n.startKamailio("-A", "REGISTRAR")
	n.serve(sip.Config{Trusted: []string{kamailio.Addr().String()}, OutboundProxy: "sip:" + kamailio.String()})
	callThroughKamailio(n)
}

// kamailioAsEdge passes REGISTER on with a Path, and joins TCP to UDP, which
// takes two Record-Route values.
func kamailioAsEdge(n *network) {
	n.startKamailio()
	n.serve(sip.Config{Trusted: []string{kamailio.Addr().String()}})
	ptt := func(name, script string) child {
		n.write(name+".jwt", n.config(name).Token)
		n.write(name+".ptt", script)
		return n.start(n.program, "ptt", name, "--script", name+".ptt", "--record", name+".wav",
			"--token-file", name+".jwt", "--psi", n.lab.Service.PSI, "--server", kamailio.String()+";transport=tcp")
	}
	bob := ptt("bob", "affiliate fire\nwait idle\nwait emergency\ntalk 400ms\nwait ended").prints("Affiliated to fire")
	ptt("ann", "call bob\ntalk 200ms\nemergency on\nwait idle\nhangup").succeeds()
	bob.succeeds()
	n.recorded("bob.wav", 10)
	n.recorded("ann.wav", 20)
	n.holdsNothing()
}

func (n *network) startKamailio(args ...string) {
	n.Helper()
	config, err := filepath.Abs("testdata/kamailio.cfg")
	n.must(err)
	args = append(args, "-f", config, "-Y", n.dir, "-DD", "-E", "-m", "32", "-M", "8")
	process, err := launch.Until(n.ctx, n.host, exec.Command(n.tool("kamailio", "kamailio"), args...), nil, func(ctx context.Context) error {
		conn, err := n.host.DialContext(ctx, "tcp", kamailio.String())
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		n.Fatal("Kamailio ", err)
	}
	n.Cleanup(process.Stop)
}

func callThroughKamailio(n *network) {
	login := func(name string) *phone {
		cfg := n.config(name)
		cfg.Server.Host, cfg.AutoAnswer = kamailio.Addr().String(), true
		p := n.login(cfg)
		_, err := p.Affiliate(n.ctx, launch.ID("fire"))
		n.must(err)
		return p
	}
	ann, bob, cat := login("ann"), login("bob"), login("cat")
	toBob := labclient.Request{Type: mcxml.Private, To: []string{bob.user}, Commencement: labclient.Manual}

	// CANCEL goes hop by hop.
	call, err := ann.Dial(toBob)
	n.must(err)
	ann.await(labclient.Ringing)
	n.must(call.Hangup(n.ctx))
	if err := bob.await(labclient.Ended).Err; !errors.Is(err, labclient.ErrCancelled) {
		n.Fatalf("bob's call ended with %v", err)
	}

	// ACK, a re-INVITE on each leg and the callee's BYE follow the route sets.
	call, err = ann.Dial(toBob)
	n.must(err)
	answered := bob.await(labclient.Incoming).Call
	n.must(errors.Join(answered.Answer(n.ctx), call.Wait(n.ctx)))
	ann.speak(bob)
	n.must(call.Change(n.ctx, labclient.Change{Emergency: true}))
	if got := bob.await(labclient.PriorityChanged).State.Priority; got != control.Emergency {
		n.Errorf("bob's call is %s", got)
	}
	bob.speak(ann)
	n.must(answered.Hangup(n.ctx))
	<-call.Done()
	n.holdsNothing()

	_, err = cat.Call(n.ctx, labclient.Request{Type: mcxml.Prearranged, To: []string{launch.ID("fire")}})
	n.must(err)
	cat.speak(ann, bob)
	for _, p := range []*phone{cat, ann, bob} {
		n.must(p.Logout(n.ctx))
	}
	n.holdsNothing()
}
