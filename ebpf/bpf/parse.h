// The parser. It sees only bytes, so any hook can use it.
#pragma once

#include "maps.h"
#include "sum.h"

#define RTP_VERSION 2
#define RTP_EXTENSION 0x10
#define RTP_CSRC_COUNT 0x0f
#define RTCP_FIRST 192 // RFC 5761 section 4
#define RTCP_LAST 223

// The most that parse_udp reads.
#define MAX_HEADERS (sizeof(struct ethernet) + sizeof(struct ip6) + sizeof(struct udp))

// A datagram for one of our ports.
struct datagram {
	struct key key;
	__u32 size;   // of the UDP payload
	__u16 pseudo; // the sum of the pseudo-header
	__u16 check;  // as it came
	__u16 seq;
	bool ip6, rtp;
} __attribute__((aligned(8)));

static __always_inline bool find_local(const struct address *a, __u8 *index)
{
	for (__u32 i = 0; i < MAX_LOCALS && i < local_count; i++) {
		const volatile __be32 *word = locals[i].word;
		if (word[3] == a->word[3] && word[2] == a->word[2] && word[1] == a->word[1] && word[0] == a->word[0]) {
			*index = i;
			return true;
		}
	}
	return false;
}

// parse_udp accepts a whole, plain UDP datagram for a media address and port.
// length is that of the frame, which may be padded.
static __always_inline bool parse_udp(void *data, void *end, __u32 length, struct datagram *d)
{
	struct ethernet *eth = data;
	struct address to = {};
	struct udp *udp;
	__u32 udp_length;
	__u64 addresses;

	if ((void *)(eth + 1) > end)
		return false;
	if (eth->type == TYPE_IP4) {
		struct ip4 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->protocol != PROTO_UDP || ip->version_length != IP4_PLAIN ||
		    ip->fragment & IP4_FRAGMENT || fold(sum_words(ip, sizeof(*ip))) != SUM_VALID)
			return false;
		udp_length = bpf_ntohs(ip->length) - sizeof(*ip);
		d->key.from.word[2] = to.word[2] = IP4_MAPPED;
		d->key.from.word[3] = ip->from;
		to.word[3] = ip->to;
		addresses = (__u64)ip->from + ip->to;
	} else if (eth->type == TYPE_IP6) {
		struct ip6 *ip = (void *)(eth + 1);
		udp = (void *)(ip + 1);
		if ((void *)(udp + 1) > end || ip->next != PROTO_UDP || bpf_ntohl(ip->version_class_flow) >> 28 != 6 ||
		    !udp->check || !is_ip6(&ip->to))
			return false;
		udp_length = bpf_ntohs(ip->length);
		d->ip6 = true;
		d->key.from = ip->from;
		to = ip->to;
		addresses = sum_words(&ip->from, 2 * sizeof(to));
	} else {
		return false;
	}

	__u16 port = bpf_ntohs(udp->to);
	d->size = udp_length - sizeof(*udp);
	if (port < low_port || port > high_port || bpf_ntohs(udp->length) != udp_length || d->size > MAX_DATAGRAM ||
	    payload_offset(d->ip6) + d->size > length)
		return false;
	d->key.from_port = udp->from;
	d->key.local_port = udp->to;
	d->check = udp->check;
	d->pseudo = sum_pseudo(addresses, udp->length);
	__u8 local;
	if (!find_local(&to, &local))
		return false;
	d->key.scope = local;
	return true;
}

// parse_rtp notes whether the datagram is RTP with a payload, as mux judges it.
static __always_inline void parse_rtp(void *data, void *end, struct datagram *d)
{
	struct rtp *rtp = data + payload_offset(d->ip6);
	if ((void *)(rtp + 1) > end || rtp->flags >> 6 != RTP_VERSION ||
	    (rtp->type >= RTCP_FIRST && rtp->type <= RTCP_LAST))
		return;

	__u64 header = sizeof(*rtp) + 4 * (rtp->flags & RTP_CSRC_COUNT);
	if (rtp->flags & RTP_EXTENSION) {
		struct rtp_extension *extension = (void *)rtp + header;
		if ((void *)(extension + 1) > end)
			return;
		header += sizeof(*extension) + 4 * bpf_ntohs(extension->words);
	}
	if (header >= d->size)
		return;
	d->rtp = true;
	d->seq = bpf_ntohs(rtp->seq);
	d->key.ssrc = rtp->ssrc;
}

// sum_headers sums all that the UDP checksum covers but the payload.
static __always_inline __u64 sum_headers(const struct datagram *d)
{
	return (__u64)d->pseudo + d->key.from_port + d->key.local_port + d->check + bpf_htons(sizeof(struct udp) + d->size);
}

// is_intact reports whether the checksum is right or absent, given what
// sum_packet returned for the payload.
static __always_inline bool is_intact(const struct datagram *d, int payload_sum)
{
	return payload_sum >= 0 && (!d->check || fold(sum_headers(d) + payload_sum) == SUM_VALID);
}
