// What the program shares with Go. Sizes of 1 are set at load time. The next
// process reads some of these: a change may need a new layoutVersion.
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

#define SHARED_ARRAY(name, item, length)                                                                               \
	struct {                                                                                                       \
		__uint(type, BPF_MAP_TYPE_ARRAY);                                                                      \
		__uint(map_flags, BPF_F_MMAPABLE);                                                                     \
		__uint(max_entries, length);                                                                           \
		__type(key, __u32);                                                                                    \
		__type(value, item);                                                                                   \
	} name SEC(".maps")

// The programs act until this time. Go keeps moving it on, so a program that
// outlives its process stops forwarding. Every version has this very map.
SHARED_ARRAY(lease, __u64, 1);

static __always_inline bool is_leased(__u64 now)
{
	__u32 zero = 0;
	const volatile __u64 *end = bpf_map_lookup_elem(&lease, &zero);
	return end && now <= *end;
}

// A key's scope is the index of its media address, and this for any SSRC. A
// route keeps its highest rate above that, having no other room for it.
#define SCOPE_ANY 0x80
#define SCOPE_BITS 8

struct key {
	struct address from;
	__be32 ssrc; // zero with any
	__be16 from_port, local_port;
	__u32 scope;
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
	ROUTE_BLOCKED = 16 << ID_BITS,
	ROUTE_TAP = 32u << ID_BITS,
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

SHARED_ARRAY(buckets, struct bucket, 1);

// Go stores each eight bytes of a hop in one step.
struct hop {
	__u16 to[3];
	__u16 mtu; // 0 while the hop is unusable
	__u16 from[3];
	__u16 unused;
	__u64 ifindex;
};

SHARED_ARRAY(hops, struct hop, 1 << 16);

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
	__u64 failed, repeats, no_listener, blocked, rate_limited;
	__u64 stranger_flood, peer_flood;
	__u64 untapped; // packets that found the ring of taps full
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

// A packet of a tapped route. The payload follows.
struct tapped {
	struct key key;
	__u32 size;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} taps SEC(".maps");

// The guard is off until Go has named every host and port.
volatile __u32 guarding;

// A bit for each port of each media address, set while it is bound.
SHARED_ARRAY(ports, __u64, 1);

#define ROLL_SLOTS 15
#define STREAM_BITS 16

// The known hosts whose hashes lead to one place of the roster.
struct roll {
	__u32 slots[ROLL_SLOTS]; // a number of streams, and above it their host's mark
	__u32 unlisted;		 // streams that found no slot; they count for every host here
};

SHARED_ARRAY(roster, struct roll, 1);
const volatile __u32 roster_size;

#define CELLS 8192

// When each allowance of the guard will be whole again: two rows of cells, and
// one for all strangers.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2 * CELLS + 1);
	__type(key, __u32);
	__type(value, __u64);
} allowances SEC(".maps");

// These put their types in the object, for bpf2go.
const struct handover *handover_type __attribute__((unused));
const struct tapped *tapped_type __attribute__((unused));
const enum route_flag *route_flag_type __attribute__((unused));
