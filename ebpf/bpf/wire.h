// Packet headers. They have no bit fields, so one source serves both byte orders.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define TYPE_IP4 bpf_htons(0x0800)
#define TYPE_IP6 bpf_htons(0x86dd)
#define PROTO_UDP 17
#define HOP_LIMIT 64

#define IP4_PLAIN 0x45 // version 4, no options
#define IP4_DONT_FRAGMENT bpf_htons(0x4000)
#define IP4_FRAGMENT bpf_htons(0x3fff) // "more fragments", and the offset
#define IP4_MAPPED bpf_htonl(0xffff)

// The largest UDP payload that mux reads.
#define MAX_DATAGRAM 9216

#define SECOND 1000000000u

static __always_inline __u64 min(__u64 a, __u64 b)
{
	return a < b ? a : b;
}

static __always_inline __u64 max(__u64 a, __u64 b)
{
	return a > b ? a : b;
}

// An IPv6 address, or an IPv4 address as ::ffff:a.b.c.d.
struct address {
	__be32 word[4];
};

struct ethernet {
	__u16 to[3], from[3];
	__be16 type;
};

struct ip4 {
	__u8 version_length, tos;
	__be16 length, id, fragment;
	__u8 ttl, protocol;
	__u16 check;
	__be32 from, to;
};

struct ip6 {
	__be32 version_class_flow;
	__be16 length;
	__u8 next, hop_limit;
	struct address from, to;
};

struct udp {
	__be16 from, to, length;
	__u16 check;
};

struct rtp {
	__u8 flags, type;
	__be16 seq;
	__be32 timestamp, ssrc;
};

struct rtp_extension {
	__be16 profile, words;
};

static __always_inline bool is_ip6(const struct address *a)
{
	return a->word[0] || a->word[1] || a->word[2] != IP4_MAPPED;
}

static __always_inline __u32 ip_size(bool ip6)
{
	return ip6 ? sizeof(struct ip6) : sizeof(struct ip4);
}

static __always_inline __u32 udp_offset(bool ip6)
{
	return sizeof(struct ethernet) + ip_size(ip6);
}

static __always_inline __u32 payload_offset(bool ip6)
{
	return udp_offset(ip6) + sizeof(struct udp);
}
