package doctor

import (
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"mediaproxy/internal/hosts/hoststest"
)

func TestTheQueueOfARealDeviceIsRead(t *testing.T) {
	pair := hoststest.Pair(t)
	end, stranger := pair.Proxy, netip.MustParseAddr("192.0.2.1")
	look := func(tc string) (l live) {
		err := end.Do(func() (err error) {
			if tc != "" {
				err = exec.Command("tc", strings.Fields("qdisc replace dev "+end.Device+" root "+tc)...).Run()
			}
			l = gather(Subject{Addrs: []netip.Addr{end.IP4, end.IP4, stranger}})
			return err
		})
		if err != nil || len(l.devices) != 1 || !slices.Equal(l.homeless, []netip.Addr{stranger}) {
			t.Fatalf("with %q: %+v (%v)", tc, l, err)
		}
		return l
	}
	if d := look("").devices[0]; d.driver != "veth" || !d.ethernet || !d.up || d.queues != 1 || len(d.qdiscs) != 0 {
		t.Errorf("a new veth is %+v", d)
	}
	if got := look("pfifo limit 77").devices[0].qdiscs; !slices.Equal(got, []qdisc{{kind: "pfifo", limit: 77}}) {
		t.Errorf("a pfifo is %+v", got)
	}
	look("pfifo limit 0")
	conn, err := end.ListenUDP(netip.AddrPortFrom(end.IP4, 0))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = conn.WriteToUDPAddrPort([]byte("x"), netip.AddrPortFrom(pair.Peers.IP4, 9)) // its ARP request is dropped
	if got := look("").devices[0].qdiscs; len(got) != 1 || got[0].drops == 0 {
		t.Errorf("a queue that has dropped a packet is %+v", got)
	}
}
