// The TC ingress program: it forwards what has a route, drops floods, and lets all
// else by.
#pragma once

#include "guard.h"
#include "send.h"

#define PACKET_FOR_HOST 0
#define LET_BY TC_ACT_UNSPEC // also TCX_NEXT: later programs see the packet

static __always_inline bool parse(struct __sk_buff *skb, struct datagram *d)
{
	if (skb->gso_size)
		return false;
	__u32 length = skb->len;
	if (!make_linear(skb, length < MAX_HEADERS ? length : MAX_HEADERS) ||
	    !parse_udp(frame_start(skb), frame_end(skb), length, d) || !make_linear(skb, length))
		return false;
	parse_rtp(frame_start(skb), frame_end(skb), d);
	return true;
}

__noinline int guard_frame(struct __sk_buff *skb)
{
	struct stray s = {.packets = skb->gso_size ? skb->len / skb->gso_size + 1 : 1};
	if (!parse_stray(frame_start(skb), frame_end(skb), &s))
		return LET_BY;
	if (skb->gso_segs > 1)
		s.packets = skb->gso_segs;
	return is_flood(&s, true) ? TC_ACT_SHOT : LET_BY;
}

SEC("tc")
int mediaproxy_tc(struct __sk_buff *skb)
{
	// A tagged frame comes round again, untagged, on its VLAN's device.
	if (skb->pkt_type != PACKET_FOR_HOST || skb->vlan_present)
		return LET_BY;
	struct datagram d = {};
	const struct route *route = parse(skb, &d) ? find_route(&d) : NULL;
	if (!route)
		return guard_frame(skb);

	// If Go has to send the only copy, its sockets are the cheaper way there.
	struct hop hop = {};
	bool direct = read_hop(&route->last, d.size, &hop);
	if (!direct && !route->list && !(route->flags & ROUTE_SILENT))
		return LET_BY;

	struct books books;
	if (!open_books(route, &books))
		return LET_BY;
	struct fan_out out = {.frame = {.skb = skb, .size = d.size, .ip6 = d.ip6}, .totals = books.totals};
	if (!sum_payload(&out.frame, &d) || !trim_padding(&out.frame))
		return LET_BY;

	if (!admit(route, &d, &books))
		return TC_ACT_SHOT;
	if (route->flags & ROUTE_TAP)
		tap(&out, &d.key);
	if (route->flags & ROUTE_SILENT) {
		if (route->flags & ROUTE_BLOCKED)
			books.totals->blocked++;
		else
			books.totals->no_listener++;
		return TC_ACT_SHOT;
	}
	if (route->flags & ROUTE_REWRITE)
		write_ssrc(frame_start(skb) + payload_offset(d.ip6), frame_end(skb), route->ssrc, &out.frame.payload_sum);
	if (route->list)
		send_list(&out, route->list);
	if (direct)
		return send_last(&out, &route->last, &hop);
	hand_over(&out, &route->last);
	return TC_ACT_SHOT;
}
