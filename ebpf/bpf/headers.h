// Writing a copy's headers. This sees only bytes, so any hook can use it.
#pragma once

#include "maps.h"
#include "sum.h"

struct copy {
	__u32 size; // of the UDP payload
	__u16 payload_sum;
	__u16 pseudo;	 // write_headers leaves the sum of the pseudo-header here
	bool unfinished; // a device will finish the checksum
};

static __always_inline void write_ssrc(struct rtp *rtp, void *end, __be32 ssrc, __u16 *payload_sum)
{
	if ((void *)(rtp + 1) > end)
		return;
	*payload_sum = fold((__u64)*payload_sum + (__u32)~rtp->ssrc + ssrc);
	rtp->ssrc = ssrc;
}

// write_headers addresses a frame to a target, with the fields that mux's
// sockets would send. The payload must lie where the target's family has it.
static __always_inline bool write_headers(struct ethernet *eth, void *end, const struct target *t, const struct hop *hop,
					  struct copy *c)
{
	const volatile __be32 *local = locals[t->local % MAX_LOCALS].word;
	__be16 udp_length = bpf_htons(sizeof(struct udp) + c->size);
	struct udp *udp;
	__u64 addresses;

	if (is_ip6(&t->to)) {
		struct address from = {{local[0], local[1], local[2], local[3]}};
		struct ip6 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end)
			return false;
		addresses = sum_words(&from, sizeof(from)) + sum_words(&t->to, sizeof(t->to));
		eth->type = TYPE_IP6;
		ip->version_class_flow = bpf_htonl(6 << 28 | t->tos << 20);
		ip->length = udp_length;
		ip->next = PROTO_UDP;
		ip->hop_limit = HOP_LIMIT;
		ip->from = from;
		ip->to = t->to;
	} else {
		__be32 from = local[3], to = t->to.word[3];
		struct ip4 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end)
			return false;
		__be16 length = bpf_htons(sizeof(*ip) + sizeof(*udp) + c->size);
		addresses = (__u64)from + to;
		eth->type = TYPE_IP4;
		ip->version_length = IP4_PLAIN;
		ip->tos = t->tos;
		ip->length = length;
		ip->id = 0;
		ip->fragment = IP4_DONT_FRAGMENT;
		ip->ttl = HOP_LIMIT;
		ip->protocol = PROTO_UDP;
		ip->from = from;
		ip->to = to;
		ip->check = ~fold(addresses + bpf_htons(IP4_PLAIN << 8 | t->tos) + length + IP4_DONT_FRAGMENT +
				  bpf_htons(HOP_LIMIT << 8 | PROTO_UDP));
	}
	__builtin_memcpy(eth->to, hop->to, sizeof(eth->to));
	__builtin_memcpy(eth->from, hop->from, sizeof(eth->from));

	c->pseudo = sum_pseudo(addresses, udp_length);
	__u16 check = ~fold((__u64)c->pseudo + t->local_port + t->to_port + udp_length + c->payload_sum);
	udp->from = t->local_port;
	udp->to = t->to_port;
	udp->length = udp_length;
	udp->check = c->unfinished ? c->pseudo : check ?: 0xffff;
	return true;
}
