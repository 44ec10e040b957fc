// Turning the received socket buffer into each of its copies.
#pragma once

#include "parse.h"

#define SUM_BLOCK 64

// What the stack knows of a buffer's UDP checksum.
enum sum_state {
	SUM_FINISHED,
	SUM_UNFINISHED, // CHECKSUM_PARTIAL: the field covers the pseudo-header, and a device adds the rest
	SUM_CARRIED,	// CHECKSUM_COMPLETE: finished, and the buffer carries a sum of the whole IP packet
};

struct frame {
	struct __sk_buff *skb;
	__u32 size; // of the UDP payload
	__u16 payload_sum;
	__u8 sum_state;
	bool ip6;
};

// These are assembly so that the compiler neither narrows the pointers nor keeps
// them across a helper that moves the data.
static __always_inline void *frame_start(const struct __sk_buff *skb)
{
	void *p;
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(p) : "r"(skb), "i"(offsetof(struct __sk_buff, data)));
	return p;
}

static __always_inline void *frame_end(const struct __sk_buff *skb)
{
	void *p;
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(p) : "r"(skb), "i"(offsetof(struct __sk_buff, data_end)));
	return p;
}

// make_linear brings the first length octets within reach of direct access.
static __always_inline bool make_linear(struct __sk_buff *skb, __u32 length)
{
	return (__u64)(frame_end(skb) - frame_start(skb)) >= length || !bpf_skb_pull_data(skb, length);
}

// is_unfinished asks the only way there is: an unfinished checksum ignores a
// change to the payload.
static __always_inline bool is_unfinished(struct __sk_buff *skb, const struct datagram *d)
{
	if (bpf_l4_csum_replace(skb, udp_offset(d->ip6) + offsetof(struct udp, check), 0, 1, 0))
		return false;
	struct udp *udp = frame_start(skb) + udp_offset(d->ip6);
	if ((void *)(udp + 1) > frame_end(skb))
		return false;
	bool ignored = udp->check == d->check;
	udp->check = d->check;
	return ignored;
}

static long sum_block(__u64 index, struct frame *f)
{
	__u64 block[SUM_BLOCK / 8] = {};
	__u32 done = index * SUM_BLOCK;
	__u64 size = f->size - done;
	if (size > SUM_BLOCK)
		size = SUM_BLOCK;
	barrier_var(size);
	if (size < 1 || size > SUM_BLOCK || bpf_skb_load_bytes(f->skb, payload_offset(f->ip6) + done, block, size))
		return 1;
	f->payload_sum = fold(f->payload_sum + sum_words(block, SUM_BLOCK));
	return 0;
}

// sum_payload finds what every copy's checksum is built on. It reports false
// for a wrong checksum, so that a damaged packet is neither metered nor sent.
static __always_inline bool sum_payload(struct frame *f, const struct datagram *d)
{
	if (d->check == d->pseudo && is_unfinished(f->skb, d)) {
		f->sum_state = SUM_UNFINISHED;
		return true;
	}
	__u64 headers = (__u64)d->pseudo + d->key.from_port + d->key.local_port + d->check +
			bpf_htons(sizeof(struct udp) + d->size);
	if (d->check && bpf_csum_level(f->skb, BPF_CSUM_LEVEL_QUERY) >= 0) { // verified already
		f->payload_sum = ~fold(headers);
		return true;
	}
	if (bpf_csum_update(f->skb, 0) >= 0)
		f->sum_state = SUM_CARRIED;
	bpf_loop((f->size + SUM_BLOCK - 1) / SUM_BLOCK, sum_block, f, 0);
	return !d->check || fold(headers + f->payload_sum) == SUM_VALID;
}

static __always_inline bool trim_padding(struct frame *f)
{
	__u32 length = payload_offset(f->ip6) + f->size;
	return f->skb->len == length || !bpf_skb_change_tail(f->skb, length, 0);
}

static __always_inline void write_ssrc(struct frame *f, __be32 ssrc)
{
	struct rtp *rtp = frame_start(f->skb) + payload_offset(f->ip6);
	if ((void *)(rtp + 1) > frame_end(f->skb))
		return;
	f->payload_sum = fold((__u64)f->payload_sum + (__u32)~rtp->ssrc + ssrc);
	rtp->ssrc = ssrc;
}

// write_headers addresses the frame to a target, with the fields that mux's
// sockets would send.
static __always_inline bool write_headers(struct frame *f, const struct target *t, const struct hop *hop)
{
	struct __sk_buff *skb = f->skb;
	bool ip6 = is_ip6(&t->to);
	if (ip6 != f->ip6) {
		if (bpf_skb_change_proto(skb, ip6 ? TYPE_IP6 : TYPE_IP4, 0))
			return false;
		f->ip6 = ip6;
	}

	const volatile __be32 *local = locals[t->local % MAX_LOCALS].word;
	struct address from = {{local[0], local[1], local[2], local[3]}};
	__be16 udp_length = bpf_htons(sizeof(struct udp) + f->size);
	struct ethernet *eth = frame_start(skb);
	void *end = frame_end(skb);
	struct udp *udp;
	__u64 ip_sum = 0;

	if (ip6) {
		struct ip6 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end)
			return false;
		eth->type = TYPE_IP6;
		ip->version_class_flow = bpf_htonl(6 << 28 | t->tos << 20);
		ip->length = udp_length;
		ip->next = PROTO_UDP;
		ip->hop_limit = HOP_LIMIT;
		ip->from = from;
		ip->to = t->to;
		if (f->sum_state == SUM_CARRIED)
			ip_sum = sum_words(ip, sizeof(*ip));
	} else {
		struct ip4 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end)
			return false;
		__be16 length = bpf_htons(sizeof(*ip) + sizeof(*udp) + f->size);
		eth->type = TYPE_IP4;
		ip->version_length = IP4_PLAIN;
		ip->tos = t->tos;
		ip->length = length;
		ip->id = 0;
		ip->fragment = IP4_DONT_FRAGMENT;
		ip->ttl = HOP_LIMIT;
		ip->protocol = PROTO_UDP;
		ip->from = from.word[3];
		ip->to = t->to.word[3];
		ip->check = ~fold((__u64)bpf_htons(IP4_PLAIN << 8 | t->tos) + length + IP4_DONT_FRAGMENT +
				  bpf_htons(HOP_LIMIT << 8 | PROTO_UDP) + from.word[3] + t->to.word[3]);
	}
	__builtin_memcpy(eth->to, hop->to, sizeof(eth->to));
	__builtin_memcpy(eth->from, hop->from, sizeof(eth->from));

	__u16 pseudo = sum_pseudo(&from, &t->to, udp_length);
	__u16 check = ~fold((__u64)pseudo + t->local_port + t->to_port + udp_length + f->payload_sum);
	udp->from = t->local_port;
	udp->to = t->to_port;
	udp->length = udp_length;
	udp->check = f->sum_state == SUM_UNFINISHED ? pseudo : check ?: 0xffff;

	// A veth or a bridge delivers the carried sum to a stack that believes it.
	if (f->sum_state == SUM_CARRIED)
		bpf_csum_update(skb, fold(ip_sum + (__u16)~pseudo + (__u32)~bpf_csum_update(skb, 0)));
	return true;
}
