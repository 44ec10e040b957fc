// The flood guard: it limits how fast datagrams without a route reach Go's sockets.
#pragma once

#include "index.h"
#include "parse.h"

// In packets a second. Each limit allows as many at once, up to MOST_AT_ONCE.
#define STRANGER_RATE 250   // a stranger's port
#define STRANGERS_RATE 2000 // all strangers together
#define PEER_RATE 5000	    // a known host's port,
#define STREAM_RATE 100	    // and this much more for each of the host's streams,
#define TOP_RATE 250000	    // up to this
#define HOST_SHARES 2	    // a host may send as much as this many of its ports
#define MOST_AT_ONCE 65536

#define IP4_OFFSET bpf_htons(0x1fff)
#define IP6_OFFSET bpf_htons(0xfff8)
#define IP6_HOP_BY_HOP 0
#define IP6_ROUTING 43
#define IP6_FRAGMENT 44
#define IP6_OPTIONS 60
#define MAX_EXTENSIONS 3

struct ip6_extension {
	__u8 next, length;
	__be16 fragment;
};

// A datagram for a media address that no route took.
struct stray {
	struct address from, to;
	__be16 from_port, to_port;
	__u32 packets; // more than one, if they came joined
} __attribute__((aligned(8)));

// parse_stray is laxer than parse_udp, so that no option or fragment carries a
// flood past the guard. Without its first fragment, a datagram is never delivered.
static __always_inline bool parse_stray(void *data, void *end, struct stray *s)
{
	struct ethernet *eth = data;
	void *next;
	if ((void *)(eth + 1) > end)
		return false;
	if (eth->type == TYPE_IP4) {
		struct ip4 *ip = (void *)(eth + 1);
		if ((void *)(ip + 1) > end || ip->protocol != PROTO_UDP || ip->fragment & IP4_OFFSET)
			return false;
		s->from.word[2] = s->to.word[2] = IP4_MAPPED;
		s->from.word[3] = ip->from;
		s->to.word[3] = ip->to;
		next = (void *)ip + 4 * (ip->version_length & 0x0f);
	} else if (eth->type == TYPE_IP6) {
		struct ip6 *ip = (void *)(eth + 1);
		if ((void *)(ip + 1) > end)
			return false;
		__u8 kind = ip->next;
		next = ip + 1;
#pragma unroll
		for (int i = 0; i < MAX_EXTENSIONS; i++) {
			if (kind != IP6_HOP_BY_HOP && kind != IP6_ROUTING && kind != IP6_FRAGMENT && kind != IP6_OPTIONS)
				break;
			struct ip6_extension *e = next;
			if ((void *)(e + 1) > end || (kind == IP6_FRAGMENT && e->fragment & IP6_OFFSET))
				return false;
			next += kind == IP6_FRAGMENT ? 8 : 8 + 8 * e->length;
			kind = e->next;
		}
		if (kind != PROTO_UDP)
			return false;
		s->from = ip->from;
		s->to = ip->to;
	} else {
		return false;
	}
	struct udp *udp = next;
	if ((void *)(udp + 1) > end)
		return false;
	s->from_port = udp->from;
	s->to_port = udp->to;
	return true;
}

// is_bound tells our ports from those that another process has in the range.
__noinline int is_bound(const struct stray *s)
{
	__u8 local;
	if (!s || !find_local(&s->to, &local))
		return false;
	__u32 port = bpf_ntohs(s->to_port), at = (local << 16 | port) / 64;
	const volatile __u64 *word = bpf_map_lookup_elem(&ports, &at);
	return word && *word >> port % 64 & 1;
}

// count_streams returns how many streams expect the host with this hash.
static __always_inline __u64 count_streams(__u64 hash)
{
	__u32 at = (hash >> 32) * roster_size >> 32, mark = (__u32)hash << STREAM_BITS;
	const volatile struct roll *r = bpf_map_lookup_elem(&roster, &at);
	if (!r)
		return 0;
	__u64 streams = r->unlisted;
#pragma unroll
	for (int i = 0; i < ROLL_SLOTS; i++)
		streams += below(r->slots[i] ^ mark, STREAM_BITS);
	return streams;
}

// An allowance lies in two cells, and the emptier counts. So a source that shares
// one of them with a flood keeps its own allowance.
struct allowance {
	volatile __u64 *cells[2];
	__u64 due; // once this packet is charged
};

static __always_inline bool allows(struct allowance *a, __u32 first, __u32 second, __u32 rate, __u32 packets, __u64 now)
{
	a->cells[0] = bpf_map_lookup_elem(&allowances, &first);
	a->cells[1] = bpf_map_lookup_elem(&allowances, &second);
	if (!a->cells[0] || !a->cells[1])
		return false;
	__u64 gap = SECOND / rate, one = *a->cells[0], other = *a->cells[1];
	a->due = max(min(one, other), now) + gap * packets;
	return a->due <= now + min(gap * MOST_AT_ONCE, SECOND);
}

static __always_inline bool allows_hash(struct allowance *a, __u64 hash, __u32 rate, __u32 packets, __u64 now)
{
	return allows(a, hash % CELLS, CELLS + (hash >> 32) % CELLS, rate, packets, now);
}

static __always_inline void charge(const struct allowance *a)
{
	*a->cells[0] = max(*a->cells[0], a->due);
	*a->cells[1] = max(*a->cells[1], a->due);
}

// is_flood reports whether a datagram is to be dropped, and counts it if so. Only
// the last hook charges for one that passes. A flood writes nothing that cores share.
__noinline int is_flood(const struct stray *s, int last_hook)
{
	if (!s || !guarding || !is_bound(s))
		return false;
	__u32 zero = 0;
	__u64 now = bpf_ktime_get_ns();
	struct totals *t = bpf_map_lookup_elem(&totals, &zero);
	if (!t || !is_leased(now))
		return false;

	const __u64 *from = (const void *)&s->from;
	__u64 host = mix(mix(mix(hash_seed ^ from[0]) ^ from[1]));
	__u64 source = mix(mix(host ^ ((__u64)s->from_port << 16 | s->to_port) << 1 ^ 1));
	__u64 streams = count_streams(host);
	__u32 rate = streams ? min(PEER_RATE + STREAM_RATE * streams, TOP_RATE) : STRANGER_RATE;
	__u32 packets = streams ? 1 : s->packets; // what a peer sends joined may well have a route

	struct allowance of_source, of_host, of_strangers;
	if (!allows_hash(&of_source, source, rate, packets, now) || !allows_hash(&of_host, host, HOST_SHARES * rate, packets, now))
		goto flood;
	if (!streams) {
		if (!allows(&of_strangers, 2 * CELLS, 2 * CELLS, STRANGERS_RATE, packets, now))
			goto flood;
		if (last_hook)
			charge(&of_strangers);
	}
	if (last_hook) {
		charge(&of_source);
		charge(&of_host);
	}
	return false;

flood:
	if (streams)
		t->peer_flood += s->packets;
	else
		t->stranger_flood += s->packets;
	return true;
}
