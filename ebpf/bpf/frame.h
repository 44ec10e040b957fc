// Turning the received socket buffer into each of its copies.
#pragma once

#include "headers.h"
#include "parse.h"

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

__noinline int sum_frame(struct __sk_buff *skb, __u64 offset, __u64 size)
{
	return sum_packet(frame_start(skb), frame_end(skb), offset, size);
}

// sum_payload finds what every copy's checksum is built on. It reports false
// for a wrong checksum, so that a damaged packet is neither metered nor sent.
static __always_inline bool sum_payload(struct frame *f, const struct datagram *d)
{
	if (d->check == d->pseudo && is_unfinished(f->skb, d)) {
		f->sum_state = SUM_UNFINISHED;
		return true;
	}
	if (d->check && bpf_csum_level(f->skb, BPF_CSUM_LEVEL_QUERY) >= 0) { // verified already
		f->payload_sum = ~fold(sum_headers(d));
		return true;
	}
	if (bpf_csum_update(f->skb, 0) >= 0)
		f->sum_state = SUM_CARRIED;
	int sum = sum_frame(f->skb, payload_offset(d->ip6), d->size);
	f->payload_sum = sum;
	return is_intact(d, sum);
}

static __always_inline bool trim_padding(struct frame *f)
{
	__u32 length = payload_offset(f->ip6) + f->size;
	return f->skb->len == length || !bpf_skb_change_tail(f->skb, length, 0);
}

// address_frame makes the buffer a target's copy.
static __always_inline bool address_frame(struct frame *f, const struct target *t, const struct hop *hop)
{
	struct __sk_buff *skb = f->skb;
	bool ip6 = is_ip6(&t->to);
	if (ip6 != f->ip6) {
		if (bpf_skb_change_proto(skb, ip6 ? TYPE_IP6 : TYPE_IP4, 0))
			return false;
		f->ip6 = ip6;
	}
	struct copy copy = {.size = f->size, .payload_sum = f->payload_sum, .unfinished = f->sum_state == SUM_UNFINISHED};
	if (!write_headers(frame_start(skb), frame_end(skb), t, hop, &copy))
		return false;

	// A veth or a bridge delivers the carried sum to a stack that believes it.
	if (f->sum_state == SUM_CARRIED) {
		struct ip6 *ip = frame_start(skb) + sizeof(struct ethernet);
		__u64 ip_sum = ip6 && (void *)(ip + 1) <= frame_end(skb) ? sum_words(ip, sizeof(*ip)) : 0;
		bpf_csum_update(skb, fold(ip_sum + (__u16)~copy.pseudo + (__u32)~bpf_csum_update(skb, 0)));
	}
	return true;
}
