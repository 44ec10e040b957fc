package interop

import (
	"bytes"
	"net/netip"

	"github.com/pion/rtp"

	"mediaproxy/control/sip"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/sipp"
	"mediaproxy/internal/speech"
)

var sippPorts = map[string]uint16{"ann": 6000, "bob": 6100, "dan": 6200}

func (n *network) serveSIPp() {
	n.Helper()
	n.tool("sipp", "sip-tester")
	n.must(sipp.Install(n.dir))
	n.serve(sip.Config{})
}

// sipp runs a scenario as a user, once unless the arguments say otherwise.
func (n *network) sipp(user string, scenario sipp.Scenario, args ...string) child {
	n.Helper()
	phone := sipp.Phone{User: user, At: netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), sippPorts[user]), Server: server}
	cmd := phone.Command(scenario, append([]string{"-m", "1", "-r", "100"}, args...)...)
	return n.start(cmd.Path, cmd.Args[1:]...)
}

func (n *network) sippLogin(user string, args ...string) {
	n.Helper()
	n.sipp(user, sipp.Login, append(args, "-key", "token", n.config(user).Token)...).succeeds()
}

func sippCallsSIPp(n *network, transport string) {
	n.serveSIPp()
	n.sippLogin("ann", "-t", transport)
	n.sippLogin("bob")
	// The server repeats an INVITE that comes before the callee listens.
	callee := n.sipp("bob", sipp.Callee, "-m", "25")
	n.sipp("ann", sipp.Caller, "-m", "25", "-d", "200", "-t", transport).succeeds()
	callee.succeeds()
	n.holdsNothing()
}

func sippTalks(n *network) {
	n.serveSIPp()
	n.sippLogin("ann")
	cfg := n.config("bob")
	cfg.AutoAnswer = true
	bob := n.login(cfg)
	var said, heard []byte
	for _, frame := range speech.Hum(0).Frames[:20] {
		said = append(said, frame.Payload...)
	}
	n.write("speech.alaw", string(said))
	talker := n.sipp("ann", sipp.Talker)
	call := bob.await(labclient.Connected).Call
	// It repeats the file, so a whole lap comes however late the first packet is.
	n.until("bob heard the file", func() bool {
		heard = heard[:0]
		for _, packet := range call.Handset.Heard() {
			var p rtp.Packet
			n.must(p.Unmarshal(packet))
			heard = append(heard, p.Payload...)
		}
		return bytes.Contains(heard, said)
	})
	n.must(call.Hangup(n.ctx))
	talker.succeeds()
	n.holdsNothing()
}

func sippFails(n *network) {
	n.serveSIPp()
	bob := n.login(n.config("bob"))
	n.sippLogin("ann")
	n.sippLogin("dan")
	n.sipp("dan", sipp.Refused).succeeds()
	n.sipp("ann", sipp.Cancel).succeeds()
	if e := bob.await(labclient.Ended); e.State.Peer != n.config("ann").User || e.Err == nil {
		n.Errorf("bob's first call was from %s, and ended with %v", e.State.Peer, e.Err)
	}
	n.holdsNothing()
}
