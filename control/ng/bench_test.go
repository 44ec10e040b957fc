package ng

import (
	"fmt"
	"net/netip"
	"testing"

	"mediaproxy/internal/ngtest"
	"mediaproxy/plane"
)

// BenchmarkSetUp is an offer and its answer as Kamailio sends them, without the network.
func BenchmarkSetUp(b *testing.B) {
	for _, ports := range []string{"own", "shared"} {
		b.Run(ports, func(b *testing.B) {
			r := newRig(b, func(_ *plane.Config, o *Options) { o.Store = nil })
			request := func(command string, n int, side uint16) []byte {
				addr := netip.AddrFrom4([4]byte{127, 1 + byte(side), byte(n >> 8), byte(n)}).String()
				d := dict{
					"command": command, "call-id": fmt.Sprint("call-", n), "from-tag": "A", "sdp": audio(addr, 4000),
					"supports": []string{"load limit"}, "received-from": []string{"IP4", addr}, "replace": []string{"origin", "session-connection"},
				}
				if ports == "shared" {
					d["sdp"], d["flags"] = d.Text("sdp")+floorSection(4002, uint32(n+1)), []string{"multiplex"}
				}
				if command == "answer" {
					d["to-tag"] = "B"
				}
				return fmt.Appendf(nil, "0_1_%d%s %s", n, command, ngtest.Encode(d))
			}
			const batch = 1000
			var requests [batch][2][]byte
			for n := range requests {
				requests[n] = [2][]byte{request("offer", n, 0), request("answer", n, 1)}
			}
			b.ReportAllocs()
			for n := 0; b.Loop(); n++ {
				for _, datagram := range requests[n%batch] {
					r.server.locked(func() { r.server.respond(datagram, netip.AddrPortFrom(r.addr, uint16(n/batch))) })
				}
				if n%batch == batch-1 {
					b.StopTimer()
					for i := range batch {
						r.ok("delete", fmt.Sprint("fatal call=call-", i))
					}
					b.StartTimer()
				}
			}
			equal(b, "refusals", r.metric("requests_total", "offer", "load_limit")+r.metric("requests_total", "answer", "error"), 0)
		})
	}
}
