// The TC ingress program: it forwards what has a route, and lets all else by.

#include "send.h"

#define PACKET_FOR_HOST 0
#define LET_BY TC_ACT_UNSPEC // also TCX_NEXT: later programs see the packet

static __always_inline bool parse(struct __sk_buff *skb, struct datagram *d)
{
	// A tagged frame comes round again, untagged, on its VLAN's device.
	if (skb->pkt_type != PACKET_FOR_HOST || skb->vlan_present || skb->gso_size)
		return false;
	__u32 length = skb->len;
	if (!make_linear(skb, length < MAX_HEADERS ? length : MAX_HEADERS) ||
	    !parse_udp(frame_start(skb), frame_end(skb), length, d) || !make_linear(skb, length))
		return false;
	parse_rtp(frame_start(skb), frame_end(skb), d);
	return true;
}

SEC("tc")
int mediaproxy(struct __sk_buff *skb)
{
	struct datagram d = {};
	struct route route;
	if (!parse(skb, &d) || !find_route(&d, &route))
		return LET_BY;

	// If Go has to send the only copy, its sockets are the cheaper way there.
	struct hop hop = {};
	bool direct = read_hop(&route.last, d.size, &hop);
	if (!direct && !route.list && !(route.flags & ROUTE_SILENT))
		return LET_BY;

	__u32 zero = 0, index = route.meter;
	struct meter *meter = bpf_map_lookup_elem(&meters, &index);
	struct totals *sums = bpf_map_lookup_elem(&totals, &zero);
	__u64 now = bpf_ktime_get_ns();
	if (!meter || !sums || now > lease_end)
		return LET_BY;
	struct fan_out out = {.frame = {.skb = skb, .size = d.size, .ip6 = d.ip6}, .totals = sums};
	if (!sum_payload(&out.frame, &d) || !trim_padding(&out.frame))
		return LET_BY;

	// From here on the packet is ours.
	if (route.flags & ROUTE_TRUNK && repeats(meter, d.seq)) {
		sums->repeats++;
		return TC_ACT_SHOT;
	}
	count(meter, d.size, now);
	if (route.flags & ROUTE_SILENT) {
		sums->no_listener++;
		return TC_ACT_SHOT;
	}
	if (route.flags & ROUTE_REWRITE)
		write_ssrc(&out.frame, route.ssrc);
	if (route.list)
		send_list(&out, route.list);
	if (direct)
		return send_last(&out, &route.last, &hop);
	hand_over(&out, &route.last);
	return TC_ACT_SHOT;
}
