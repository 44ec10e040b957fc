// The XDP program: it turns a packet round in the driver, if its route has one
// target and that lies behind the same device. It also drops floods. All else goes
// on, as it came, to the TC program.
#pragma once

#include "guard.h"
#include "headers.h"
#include "route.h"

// A frame in several pieces shows only the first. That is either longer than
// this, or too short for its datagram.
#define MAX_FRAME (sizeof(struct ethernet) + 1500)

// These are assembly for the same reason as frame_start.
static __always_inline void *buffer_start(const struct xdp_md *xdp)
{
	void *p;
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(p) : "r"(xdp), "i"(offsetof(struct xdp_md, data)));
	return p;
}

static __always_inline void *buffer_end(const struct xdp_md *xdp)
{
	void *p;
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(p) : "r"(xdp), "i"(offsetof(struct xdp_md, data_end)));
	return p;
}

__noinline int sum_buffer(struct xdp_md *xdp, __u64 offset, __u64 size)
{
	return sum_packet(buffer_start(xdp), buffer_end(xdp), offset, size);
}

// turns_round reports whether a frame came to the very device, and MAC address,
// that hop leaves from.
static __always_inline bool turns_round(const struct xdp_md *xdp, const struct hop *hop)
{
	struct ethernet *eth = buffer_start(xdp);
	return (void *)(eth + 1) <= buffer_end(xdp) && hop->ifindex == xdp->ingress_ifindex &&
	       eth->to[0] == hop->from[0] && eth->to[1] == hop->from[1] && eth->to[2] == hop->from[2];
}

__noinline int guard_buffer(struct xdp_md *xdp)
{
	struct stray s = {.packets = 1};
	return parse_stray(buffer_start(xdp), buffer_end(xdp), &s) && is_flood(&s, false) ? XDP_DROP : XDP_PASS;
}

// With "frags" it attaches whatever the MTU.
SEC("xdp.frags")
int mediaproxy_xdp(struct xdp_md *xdp)
{
	void *data = buffer_start(xdp), *end = buffer_end(xdp);
	__u32 length = end - data;
	struct datagram d = {};
	// Only TC can tell an unfinished checksum from a wrong one that looks like it.
	if (length > MAX_FRAME || !parse_udp(data, end, length, &d) || d.check == d.pseudo)
		return XDP_PASS;
	parse_rtp(data, end, &d);

	const struct route *route = find_route(&d);
	if (!route)
		return guard_buffer(xdp);
	struct hop hop;
	struct books books;
	if (route->list || route->flags & (ROUTE_SILENT | ROUTE_TAP) || !read_hop(&route->last, d.size, &hop) ||
	    !turns_round(xdp, &hop))
		return XDP_PASS;
	int sum = sum_buffer(xdp, payload_offset(d.ip6), d.size);
	if (!is_intact(&d, sum) || !open_books(route, &books))
		return XDP_PASS;
	struct copy copy = {.size = d.size, .payload_sum = sum};

	// This is the last step that can fail, and then it changes nothing.
	bool ip6 = is_ip6(&route->last.to);
	if (ip6 != d.ip6 && bpf_xdp_adjust_head(xdp, (int)ip_size(d.ip6) - (int)ip_size(ip6)))
		return XDP_PASS;

	if (!admit(route, &d, &books))
		return XDP_DROP;
	int padding = length - payload_offset(d.ip6) - d.size;
	if (padding)
		bpf_xdp_adjust_tail(xdp, -padding);
	data = buffer_start(xdp), end = buffer_end(xdp);
	if (route->flags & ROUTE_REWRITE)
		write_ssrc(data + payload_offset(ip6), end, route->ssrc, &copy.payload_sum);
	if (!write_headers(data, end, &route->last, &hop, &copy)) {
		books.totals->failed++;
		return XDP_DROP;
	}
	books.totals->turned++;
	return XDP_TX;
}
