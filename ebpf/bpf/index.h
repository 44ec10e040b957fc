// Finding a key's route. index_linux.go writes what this reads.
//
// A key lies in the first of its buckets that had room. The first is in a small
// tier, the second in a larger one, and the rest in one that can hold every
// route. So the memory that packets touch depends on the routes in use, and not
// on the most there may be. Nothing ever moves, and each change is one store.
#pragma once

#include "maps.h"

#define PROBES 10
#define HASH_FACTOR 0x9e3779b97f4a7c15ull

struct tier {
	__u32 start, size; // in buckets
};

const volatile struct tier tiers[PROBES];
const volatile __u64 hash_seed;

static __always_inline __u64 mix(__u64 h)
{
	h *= HASH_FACTOR;
	return h ^ h >> 32;
}

// below returns a value that fits in so many bits, and 0 for any other. It has no
// branch, which would be mispredicted.
static __always_inline __u64 below(__u64 value, const int bits)
{
	__s64 fits = value - (1 << bits);
	barrier_var(fits);
	fits >>= 63;
	barrier_var(fits);
	return value & fits;
}

// marked returns the id in the slot that has the mark, or 0.
static __always_inline __u32 marked(const volatile struct bucket *b, __u32 mark)
{
	__u64 id = 0;
#pragma unroll
	for (int i = 0; i < BUCKET_SLOTS; i++)
		id |= below(b->slots[i] ^ mark, ID_BITS);
	return id;
}

// find_id returns 0 if the key has no route. The key must be aligned as a route
// is. The function is global, so it is verified once.
__noinline int find_id(const struct key *key)
{
	if (!key)
		return 0;
	const __u64 *words = (const void *)key;
	__u64 h = mix(mix(mix(hash_seed ^ words[0]) ^ words[1]) ^ words[2]) ^ key->scope;

#pragma nounroll
	for (int i = 0; i < PROBES; i++) {
		h = mix(h);
		__u32 at = tiers[i].start + ((h >> 32) * tiers[i].size >> 32);
		const volatile struct bucket *b = bpf_map_lookup_elem(&buckets, &at);
		if (!b)
			break;
		__u32 id = marked(b, (__u32)h << ID_BITS);
		const __u64 *found = id ? (void *)route_at(id) : NULL;
		if (found && found[0] == words[0] && found[1] == words[1] && found[2] == words[2] &&
		    (__u8)((const struct key *)found)->scope == key->scope)
			return id;
		if (!b->passers)
			break;
	}
	return 0;
}
