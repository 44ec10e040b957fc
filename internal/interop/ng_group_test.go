package interop

import (
	"bytes"
	"net/netip"
	"slices"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/speech"
)

type ngMember struct {
	*handset.Handset
	*sipDialog
}

// join sends its SDP in a multipart body, as an MCPTT client does.
func (m ngMember) join() {
	m.Helper()
	m.Hold()
	proxy, err := handset.Negotiated(m.ask("INVITE",
		"--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo/>\r\n--b\r\nContent-Type: application/sdp\r\n\r\n"+m.Session.SDP()+"--b--\r\n",
		"Content-Type: multipart/mixed;boundary=b"), nil)
	m.must(err)
	m.Connect(proxy)
}

func ngSpreadsAGroup(n *network) {
	proxies := []*ngProxy{n.serveNG(0), n.serveNG(1), n.serveNG(2)}
	n.deployKamailio("talkgroups.cfg", "PER_PROXY=2")
	var members []ngMember
	for _, name := range []string{"ann", "bob", "cat", "dan", "eve", "fay"} {
		h, err := handset.New(n.host, netip.MustParseAddr("127.0.0.1"), handset.Codec{Type: 8, Name: "PCMA", Rate: 8000})
		n.must(err)
		n.Cleanup(h.Close)
		m := ngMember{h, n.sipDialog(name, "fire")}
		m.join()
		members = append(members, m)
	}
	members[3].join() // a re-INVITE

	legs := map[control.Role][]int{}
	for _, p := range proxies {
		view, err := p.client.Call(n.ctx, "fire")
		n.must(err)
		legs[view.Role] = append(legs[view.Role], len(view.Legs))
	}
	if !slices.Equal(legs[control.Controlling], []int{4}) || !slices.Equal(legs[control.NonControlling], []int{3, 3}) {
		n.Fatalf("each proxy should have two members and its trunks, but the legs are %v", legs)
	}

	for _, i := range []int{0, 2, 5} { // one on each proxy
		talker, others := members[i], slices.Delete(slices.Clone(members), i, i+1)
		n.must(talker.Press(floor.Press{}))
		_, err := talker.Await(n.ctx, floor.EventGranted)
		n.must(err)
		for _, m := range others {
			taken, err := m.Await(n.ctx, floor.EventTaken)
			if n.must(err); taken.User != "sip:"+talker.user+"@lab.example" {
				n.Errorf("%s is told that %q talks, not %s", m.user, taken.User, talker.user)
			}
		}
		var said [][]byte
		n.must(talker.Talk(n.ctx, speech.Hum(0).Frames[:10], func(packet []byte) { said = append(said, packet) }))
		for _, m := range others {
			n.until(m.user+" heard "+talker.user, func() bool {
				heard := m.Heard()
				return len(said) == 10 && slices.EqualFunc(heard[max(0, len(heard)-len(said)):], said, bytes.Equal)
			})
		}
		talker.Release()
		_, err = talker.Await(n.ctx, floor.EventReleased)
		n.must(err)
		for _, m := range others {
			_, err := m.Await(n.ctx, floor.EventIdle)
			n.must(err)
		}
	}
	for _, m := range members {
		m.ask("BYE", "")
	}
	for _, p := range proxies {
		p.empties()
	}
}
