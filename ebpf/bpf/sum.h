// One's complement sums (RFC 1071). Words are added as they lie in memory,
// which is right in either byte order.
#pragma once

#include "wire.h"

#define SUM_VALID 0xffff // what a header and its checksum add up to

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

// sum_pseudo sums a pseudo-header. The ffff of a mapped address counts as zero.
static __always_inline __u16 sum_pseudo(const struct address *from, const struct address *to, __be16 udp_length)
{
	return fold(sum_words(from, sizeof(*from)) + sum_words(to, sizeof(*to)) + udp_length + bpf_htons(PROTO_UDP));
}
