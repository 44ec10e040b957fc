// What the program shares with Go. Sizes of 1 are set at load time.
#pragma once

#include "wire.h"

#define MAX_LOCALS 64
#define MAX_TARGETS 16384 // mux.MaxTargets
#define CHUNK_TARGETS 16

// The media addresses, which keys and targets name by index, and their ports.
const volatile struct address locals[MAX_LOCALS];
const volatile __u32 local_count;
const volatile __u16 low_port, high_port;

// Routes count until this time. Go keeps moving it on, so a program that
// outlives its process stops forwarding.
volatile __u64 lease_end;

struct key {
	struct address from;
	__be32 ssrc; // zero with any
	__be16 from_port, local_port;
	__u16 local;
	__u16 any;
};

struct target {
	struct address to;
	__be16 local_port, to_port;
	__u16 hop; // hop 0 is never usable
	__u8 local;
	__u8 tos;
};

enum route_flag {
	ROUTE_REWRITE = 1,
	ROUTE_TRUNK = 2,
	ROUTE_OPAQUE = 4,
	ROUTE_SILENT = 8, // it has no target
};

// With its key and the kernel's overhead, a route fills two cache lines.
struct route {
	__u32 list; // the chunks that hold every target but the last; 0 for none
	__u16 tag;  // of its key: see read_route
	__u16 flags;
	__u32 meter;
	__be32 ssrc;
	struct target last;
} __attribute__((aligned(8)));

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct key);
	__type(value, struct route);
} routes SEC(".maps");

struct chunk_key {
	__u32 list, index;
};

// A chunk never changes, and outlasts every packet that may be reading it.
struct chunk {
	__u32 left; // targets in this chunk and the later ones
	struct target targets[CHUNK_TARGETS];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct chunk_key);
	__type(value, struct chunk);
} chunks SEC(".maps");

// Go stores each eight bytes of a hop in one step.
struct hop {
	__u16 to[3];
	__u16 mtu; // 0 while the hop is unusable
	__u16 from[3];
	__u16 unused;
	__u64 ifindex;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1 << 16);
	__type(key, __u32);
	__type(value, struct hop);
} hops SEC(".maps");

// mux.Meter.
struct meter {
	__u64 packets, bytes;
	__u64 first, last;
	__u64 seen[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct meter);
} meters SEC(".maps");

struct totals {
	__u64 copies, turned; // by TC, and by XDP
	__u64 failed, repeats, no_listener;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct totals);
} totals SEC(".maps");

// A copy for Go to send. The payload follows.
struct handover {
	struct target target;
	__u32 size;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 2 << 20);
} handovers SEC(".maps");

// These put their types in the object, for bpf2go.
const struct handover *handover_type __attribute__((unused));
const enum route_flag *route_flag_type __attribute__((unused));
