// Sending the copies: through a device where the next hop is known, else by Go.
#pragma once

#include <linux/pkt_cls.h>

#include "frame.h"
#include "route.h"

#define XMIT_CONGESTED 2 // NET_XMIT_CN: queued, with a warning

// The room for a payload in a handover must be a constant.
#define ROOM_SPEECH 220
#define ROOM_FRAME 1500

struct fan_out {
	struct frame frame;
	struct totals *totals;
	const struct chunk *chunk;
	__u32 list;
};

static __always_inline bool hand_over_in(const struct frame *f, const struct target *t, __u64 size, const __u32 room)
{
	struct handover *h = bpf_ringbuf_reserve(&handovers, sizeof(*h) + room, 0);
	if (!h)
		return false;
	h->target = *t;
	h->size = size;
	barrier_var(size);
	if (size > room || (size > 0 && bpf_skb_load_bytes(f->skb, payload_offset(f->ip6), h + 1, size))) {
		bpf_ringbuf_discard(h, 0);
		return false;
	}
	bpf_ringbuf_submit(h, 0);
	return true;
}

// hand_over leaves one copy to Go, which also counts it.
static __noinline void hand_over(struct fan_out *out, const struct target *t)
{
	const struct frame *f = &out->frame;
	bool queued = f->size <= ROOM_SPEECH  ? hand_over_in(f, t, f->size, ROOM_SPEECH)
		      : f->size <= ROOM_FRAME ? hand_over_in(f, t, f->size, ROOM_FRAME)
					      : hand_over_in(f, t, f->size, MAX_DATAGRAM);
	if (!queued)
		out->totals->failed++;
}

static long send_clone(__u64 index, struct fan_out *out)
{
	if (index >= CHUNK_TARGETS)
		return 1;
	const struct target *t = &out->chunk->targets[index];
	struct hop hop;
	if (!read_hop(t, out->frame.size, &hop)) {
		hand_over(out, t);
		return 0;
	}
	long status = address_frame(&out->frame, t, &hop) ? bpf_clone_redirect(out->frame.skb, hop.ifindex, 0) : -1;
	if (status == 0 || status == XMIT_CONGESTED)
		out->totals->copies++;
	else
		out->totals->failed++;
	return 0;
}

static long send_chunk(__u64 index, struct fan_out *out)
{
	const struct chunk *chunk = chunk_at(out->list);
	if (!chunk) {
		out->totals->failed++;
		return 1;
	}
	out->chunk = chunk;
	out->list = chunk->next;
	bpf_loop(chunk->count, send_clone, out, 0);
	return !out->list;
}

static __always_inline void send_list(struct fan_out *out, __u32 list)
{
	out->list = list;
	bpf_loop(MAX_TARGETS / CHUNK_TARGETS, send_chunk, out, 0);
}

// send_last sends the buffer itself, which spares a clone.
static __always_inline int send_last(struct fan_out *out, const struct target *t, const struct hop *hop)
{
	if (!address_frame(&out->frame, t, hop)) {
		out->totals->failed++;
		return TC_ACT_SHOT;
	}
	out->totals->copies++;
	return bpf_redirect(hop->ifindex, 0);
}
