// Sending the copies: through a device where the next hop is known, else by Go.
#pragma once

#include <linux/pkt_cls.h>

#include "frame.h"
#include "route.h"

#define XMIT_CONGESTED 2 // NET_XMIT_CN: queued, with a warning

// The room for a payload in a ring must be a constant.
#define ROOM_SPEECH 220
#define ROOM_FRAME 1500

struct fan_out {
	struct frame frame;
	struct totals *totals;
	const struct chunk *chunk;
	__u32 list;
};

static __always_inline bool send_up_in(void *ring, const void *head, const __u32 head_size, const struct frame *f, const __u32 room)
{
	void *record = bpf_ringbuf_reserve(ring, head_size + room, 0);
	if (!record)
		return false;
	__builtin_memcpy(record, __builtin_assume_aligned(head, 4), head_size);
	__u64 size = f->size;
	barrier_var(size);
	if (size > room || (size > 0 && bpf_skb_load_bytes(f->skb, payload_offset(f->ip6), record + head_size, size))) {
		bpf_ringbuf_discard(record, 0);
		return false;
	}
	bpf_ringbuf_submit(record, 0);
	return true;
}

// send_up puts a head and the payload in a ring.
static __always_inline bool send_up(void *ring, const void *head, const __u32 head_size, const struct frame *f)
{
	return f->size <= ROOM_SPEECH  ? send_up_in(ring, head, head_size, f, ROOM_SPEECH)
	       : f->size <= ROOM_FRAME ? send_up_in(ring, head, head_size, f, ROOM_FRAME)
				       : send_up_in(ring, head, head_size, f, MAX_DATAGRAM);
}

// hand_over leaves one copy to Go, which also counts it.
static __noinline void hand_over(struct fan_out *out, const struct target *t)
{
	struct handover h = {.target = *t, .size = out->frame.size};
	if (!send_up(&handovers, &h, sizeof(h), &out->frame))
		out->totals->failed++;
}

// tap shows Go a packet.
static __noinline void tap(struct fan_out *out, const struct key *key)
{
	struct tapped t = {.key = *key, .size = out->frame.size};
	if (!send_up(&taps, &t, sizeof(t), &out->frame))
		out->totals->untapped++;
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
