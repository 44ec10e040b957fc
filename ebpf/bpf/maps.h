// What the program shares with Go. Sizes of 1 are set at load time.
#pragma once

#include "wire.h"

#define MAX_LOCALS 64
#define MAX_TARGETS 16384 // mux.MaxTargets
#define CHUNK_TARGETS 16

// Routes, chunks and meters lie in arrays that Go writes directly, and extends a
// segment at a time. So memory follows the load, and what is in use lies close
// together: a cache or TLB miss costs more than all of the program's work.
#define SEGMENTED(name, item, length)                                                                                  \
	struct {                                                                                                       \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);                                                              \
		__uint(max_entries, 1);                                                                                \
		__type(key, __u32);                                                                                    \
		__array(values, struct {                                                                               \
			__uint(type, BPF_MAP_TYPE_ARRAY);                                                              \
			__uint(map_flags, BPF_F_MMAPABLE);                                                             \
			__uint(max_entries, length);                                                                   \
			__uint(key_size, sizeof(__u32));                                                               \
			__uint(value_size, sizeof(struct item));                                                       \
		});                                                                                                    \
	} name SEC(".maps");                                                                                           \
	struct item *item##_type __attribute__((unused)); /* for bpf2go */                                             \
	static __always_inline struct item *item##_at(__u32 id)                                                        \
	{                                                                                                              \
		__u32 outer = id / length, inner = id % length;                                                        \
		void *segment = bpf_map_lookup_elem(&name, &outer);                                                    \
		return segment ? bpf_map_lookup_elem(segment, &inner) : NULL;                                          \
	}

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

#define ID_BITS 26 // of a route, a chunk or a meter
#define ID_MASK ((1 << ID_BITS) - 1)

enum route_flag {
	ROUTE_REWRITE = 1 << ID_BITS,
	ROUTE_TRUNK = 2 << ID_BITS,
	ROUTE_OPAQUE = 4 << ID_BITS,
	ROUTE_SILENT = 8 << ID_BITS, // it has no target
};

// A route fills one cache line. Like a chunk, it never changes, and outlasts
// every packet that may be reading it.
struct route {
	struct key key;
	__u32 flags; // and below them, the id of its meter
	__u32 list;  // the first of the chunks that hold every target but the last; 0 for none
	__be32 ssrc;
	struct target last;
} __attribute__((aligned(8)));

SEGMENTED(routes, route, 8192)

struct chunk {
	__u32 count, next;
	struct target targets[CHUNK_TARGETS];
};

SEGMENTED(chunks, chunk, 2048)

#define BUCKET_SLOTS 7

// A bucket of the index, which index.h explains.
struct bucket {
	__u32 slots[BUCKET_SLOTS]; // a route's id, and above it a mark that no other slot here has
	__u32 passers;		   // the keys that found no place here
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} buckets SEC(".maps");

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
	__u64 due;
	__u64 seen[3];
};

SEGMENTED(meters, meter, 8192)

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
