// A port's pairs: a chained hash table that reuses its slots without the loader's help. An
// LRU map would evict a pair that is in debt. All of this needs the port's lock.
#pragma once

#include "bucket.h"

// With a secret seed and two chains a slot, about one chain in 10^11 would grow longer than this.
#define MAX_CHAIN 10
// How many slots one packet looks at for a free one.
#define MAX_SEARCH 8

// index_of is false for a number that is no slot's. The barriers have the compiler check the
// very register that it then uses, and in that order, as the verifier requires.
static __always_inline bool index_of(__u64 slot, __u64 *index)
{
	__u64 checked = slot - 1;

	barrier_var(checked);
	if (unlikely(checked >= TABLE_SIZE))
		return false;
	barrier_var(checked);
	*index = checked;
	return true;
}

static __always_inline struct pair *pair_at(const struct port *port, __u64 slot)
{
	__u64 index;

	return index_of(slot, &index) ? &port->pairs[index] : NULL;
}

static __always_inline struct traffic *overruns_at(const struct port *port, __u64 slot)
{
	__u64 index;

	return index_of(slot, &index) ? &port->overruns[index] : NULL;
}

static __always_inline __u32 *chain_of(const struct port *port, const struct address *address)
{
	const __u64 odd = 0x9e3779b97f4a7c15, count = TABLE_SIZE * CHAINS_PER_SLOT;
	__u64 hash = (address->half[0] ^ port->settings->seed) * odd;

	hash = (hash ^ hash >> 32 ^ address->half[1]) * odd;
	hash = (hash ^ hash >> 32) * odd;
	hash = (hash ^ hash >> 29) * odd; // without this, some seeds crowd a subnet onto a few chains
	hash = (hash >> 32) * count >> 32;
	barrier_var(hash);
	return &port->chains[hash < count ? hash : 0];
}

#define CHAIN_FULL 0xffffffff

// find returns the address's slot. Failing that it returns 0 or CHAIN_FULL, where there is no pair.
static __always_inline __u32 find(const struct port *port, const struct address *address)
{
	__u32 slot = *chain_of(port, address);

#pragma nounroll
	for (int i = 0; i < MAX_CHAIN; i++) {
		struct pair *pair = pair_at(port, slot);

		if (!pair)
			return 0;
		if (!((pair->address.half[0] ^ address->half[0]) |
		      (pair->address.half[1] ^ address->half[1])))
			return slot;
		slot = pair->next;
	}
	return CHAIN_FULL;
}

static __always_inline bool is_forgotten(const struct port *port, const struct pair *pair)
{
	return port->state->now - pair->seen >= port->settings->idle && at_rest(port, &pair->bucket);
}

static __always_inline void clear_counters(const struct port *port, struct pair *pair, __u32 slot)
{
	struct traffic *over = overruns_at(port, slot);

	pair->sent = (struct traffic){};
	if (over)
		*over = (struct traffic){};
}

static __always_inline void release(const struct port *port, struct pair *pair, __u32 slot)
{
	__u32 *link = chain_of(port, &pair->address);

	pair->in_use = false;
#pragma nounroll
	for (int i = 0; i < MAX_CHAIN; i++) {
		struct pair *before;

		if (*link == slot) {
			*link = pair->next;
			return;
		}
		if (!(before = pair_at(port, *link)))
			return;
		link = &before->next;
	}
}

// free_slot prefers a slot that nobody would miss to that of a live pair at rest, which loses
// only its counters. It returns 0 if the next few have neither.
static __always_inline __u32 free_slot(const struct port *port)
{
	struct state *state = port->state;
	volatile __u32 *hand = &state->hand; // in memory, where the verifier does not follow each value
	__u32 resting = 0;

#pragma nounroll
	for (int i = 0; i < MAX_SEARCH; i++) {
		struct pair *pair;

		*hand = *hand % TABLE_SIZE + 1;
		if (!(pair = pair_at(port, *hand)))
			break;
		if (!pair->in_use || is_forgotten(port, pair))
			return *hand;
		if (at_rest(port, &pair->bucket))
			resting = *hand;
	}
	return resting;
}

// insert is for an address for which find has returned 0. It returns the slot, or 0.
static __always_inline __u32 insert(const struct port *port, const struct address *address)
{
	__u32 slot = free_slot(port), *chain;
	struct pair *pair = pair_at(port, slot);

	if (!pair)
		return 0;
	if (pair->in_use)
		release(port, pair, slot);
	chain = chain_of(port, address);
	*pair = (struct pair){
		.address = *address,
		.bucket.empty_at = port->state->inherited,
		.seen = port->state->now,
		.next = *chain,
		.in_use = true,
	};
	clear_counters(port, pair, slot);
	*chain = slot;
	return slot;
}
