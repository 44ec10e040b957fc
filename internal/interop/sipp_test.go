package interop

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/pion/rtp"

	"mediaproxy/control/sip"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/speech"
)

var sippPorts = map[string]int{"ann": 6000, "bob": 6100, "dan": 6200}

// sipp runs a scenario as a user. SIPp fails unless every call ran to its end.
func (n *network) sipp(user, scenario string, args ...string) child {
	n.Helper()
	port := sippPorts[user]
	return n.start(n.tool("sipp", "sip-tester"), slices.Concat([]string{
		"-sf", n.testdata(scenario), "-i", "127.0.0.1", "-p", strconv.Itoa(port), "-mp", strconv.Itoa(port + 10),
		"-cp", strconv.Itoa(port + 50), "-nostdin", "-m", "1", "-r", "100", "-key", "user", user,
	}, args, []string{server.String()})...)
}

func (n *network) sippLogin(user string, args ...string) {
	n.Helper()
	n.sipp(user, "login.xml", append(args, "-key", "token", n.config(user).Token)...).succeeds()
}

func sippCallsSIPp(n *network, transport string) {
	n.serve(sip.Config{})
	n.sippLogin("ann", "-t", transport)
	n.sippLogin("bob")
	// The server repeats an INVITE that comes before the callee listens.
	callee := n.sipp("bob", "callee.xml", "-m", "25")
	n.sipp("ann", "caller.xml", "-m", "25", "-t", transport).succeeds()
	callee.succeeds()
	n.holdsNothing()
}

func sippTalks(n *network) {
	n.serve(sip.Config{})
	n.sippLogin("ann")
	cfg := n.config("bob")
	cfg.AutoAnswer = true
	bob := n.login(cfg)
	var said, heard []byte
	for _, frame := range speech.Hum(0).Frames[:20] {
		said = append(said, frame.Payload...)
	}
	n.write("speech.alaw", string(said))
	talker := n.sipp("ann", "talker.xml")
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
	n.serve(sip.Config{})
	bob := n.login(n.config("bob"))
	n.sippLogin("ann")
	n.sippLogin("dan")
	n.sipp("dan", "refused.xml").succeeds()
	n.sipp("ann", "cancel.xml").succeeds()
	if e := bob.await(labclient.Ended); e.State.Peer != n.config("ann").User || e.Err == nil {
		n.Errorf("bob's first call was from %s, and ended with %v", e.State.Peer, e.Err)
	}
	n.holdsNothing()
}
