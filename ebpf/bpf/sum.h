// One's complement sums (RFC 1071). Words are added as they lie in memory,
// which is right in either byte order.
#pragma once

#include "wire.h"

#define SUM_VALID 0xffff // what a header and its checksum add up to
#define SUM_BLOCK 64

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 sum_words(const void *start, const int bytes)
{
	const __u32 *word = start;
	__u64 sum = 0;
#pragma unroll
	for (int i = 0; i < bytes / 4; i++)
		sum += word[i];
	return sum;
}

// sum_pseudo sums a pseudo-header, given the sum of its addresses.
static __always_inline __u16 sum_pseudo(__u64 addresses, __be16 udp_length)
{
	return fold(addresses + udp_length + bpf_htons(PROTO_UDP));
}

// sum_packet sums size octets of a packet from an offset, or returns -1 if it is
// shorter. The verifier wants reads of constant size: one for each low bit of the
// size, then blocks. Each hook calls this from a global function, which is
// verified once and not for every way of reaching it.
static __always_inline int sum_packet(const void *data, const void *end, __u64 offset, __u64 size)
{
	if (offset > payload_offset(true) || size > MAX_DATAGRAM)
		return -1;
	__u64 sum = 0, blocks = size / SUM_BLOCK;
	barrier_var(blocks);
	data += offset;
	const void *p = data + blocks * SUM_BLOCK;
#pragma unroll
	for (int step = SUM_BLOCK / 2; step > 0; step /= 2) {
		if (!(size & step))
			continue;
		if (p + step > end)
			return -1;
		sum += step == 1 ? bpf_htons(*(__u8 *)p << 8) : step == 2 ? *(__u16 *)p : sum_words(p, step);
		p += step;
	}
#pragma nounroll
	for (__u64 i = 0; i < blocks; i++, data += SUM_BLOCK) {
		if (data + SUM_BLOCK > end)
			return -1;
		sum += sum_words(data, SUM_BLOCK);
		barrier_var(data);
		barrier_var(i);
	}
	return fold(sum);
}
