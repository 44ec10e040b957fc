// Finding a datagram's route, and metering it. Any hook can use these.
#pragma once

#include "index.h"
#include "parse.h"

#define SWAP_TRIES 8
#define SEEN_BLOCKS 1365
#define SEEN_BITS 49

static __always_inline const struct route *find_route(struct datagram *d)
{
	int id = d->rtp ? find_id(&d->key) : 0;
	if (!id) {
		d->key.ssrc = 0;
		d->key.scope |= SCOPE_ANY;
		id = find_id(&d->key);
	}
	const struct route *route = id ? route_at(id) : NULL;
	return route && (d->rtp || route->flags & ROUTE_OPAQUE) ? route : NULL;
}

// read_hop copies a target's hop, and reports whether size octets can go that way.
static __always_inline bool read_hop(const struct target *t, __u32 size, struct hop *hop)
{
	__u32 index = t->hop;
	const volatile __u64 *from = bpf_map_lookup_elem(&hops, &index);
	if (!from)
		return false;
	__u64 words[] = {from[0], from[1], from[2]};
	__builtin_memcpy(hop, words, sizeof(*hop));
	return ip_size(is_ip6(&t->to)) + sizeof(struct udp) + size <= hop->mtu;
}

// repeats records seq, and reports whether it had been seen. mux.Meter has the layout.
static __always_inline bool repeats(struct meter *m, __u16 seq)
{
	__u64 block = (__u32)seq * SEEN_BLOCKS >> 16, bit = 1ull << seq % SEEN_BITS;
	__u64 turn = (__u32)block % 3;
	barrier_var(turn); // the verifier does not bound a remainder
	__u64 *word = &m->seen[turn < 2 ? turn : 2];
	__u64 old = *(volatile __u64 *)word;

	for (int i = 0; i < SWAP_TRIES; i++) {
		__u64 next = block << SEEN_BITS | bit;
		if (old >> SEEN_BITS == block) {
			if (old & bit)
				return true;
			next |= old;
		}
		__u64 found = __sync_val_compare_and_swap(word, old, next);
		if (found == old)
			break;
		old = found;
	}
	return false; // at worst, a listener hears a packet twice
}

// exceeds reports whether a packet is over the rate, and else charges it.
static __always_inline bool exceeds(struct meter *m, __u32 rate, __u64 now)
{
	if (!rate)
		return false;
	__u64 due = max(m->due, now) + SECOND / rate;
	if (due > now + SECOND)
		return true;
	m->due = due;
	return false;
}

static __always_inline void count(struct meter *m, __u32 size, __u64 now)
{
	__sync_fetch_and_add(&m->packets, 1);
	__sync_fetch_and_add(&m->bytes, size);
	if (!m->first)
		__sync_val_compare_and_swap(&m->first, 0, now);
	m->last = now;
}

// Where a packet is accounted for.
struct books {
	struct meter *meter;
	struct totals *totals;
	__u64 now;
};

// open_books changes nothing. It reports false once the lease has run out.
static __always_inline bool open_books(const struct route *route, struct books *b)
{
	__u32 zero = 0;
	b->meter = meter_at(route->flags & ID_MASK);
	b->totals = bpf_map_lookup_elem(&totals, &zero);
	b->now = bpf_ktime_get_ns();
	return b->meter && b->totals && is_leased(b->now);
}

// admit enters a packet in the books, after which no other path may have it. It
// reports false if the packet is to be dropped unmetered.
static __always_inline bool admit(const struct route *route, const struct datagram *d, const struct books *b)
{
	if (route->flags & ROUTE_TRUNK && repeats(b->meter, d->seq)) {
		b->totals->repeats++;
		return false;
	}
	if (exceeds(b->meter, route->key.scope >> SCOPE_BITS, b->now)) {
		b->totals->rate_limited++;
		return false;
	}
	count(b->meter, d->size, b->now);
	return true;
}
