// From a packet's destination and cost to its class.
#pragma once

#include "table.h"

struct packet {
	struct address destination;
	__u64 now, cost;
	__u32 merges;			  // state.merges when the destination was found to have no pair
	bool small, announce, padding[2]; // older verifiers want every byte set
};

static __always_inline void count(struct traffic *traffic, __u64 bytes)
{
	traffic->packets++;
	traffic->bytes += bytes;
}

// charge reports whether the bucket had the tokens. Large packets pay too, or bulk would look quiet.
static __always_inline bool charge(const struct port *port, struct bucket *bucket, struct packet *packet)
{
	struct state *state = port->state;
	bool paid = pay(&bucket->empty_at, state->earned.bytes, port->settings->burst, packet->cost);

	packet->small = is_small(port, bucket, paid, packet->cost);
	count(packet->small ? &state->small : &state->large, packet->cost);
	return paid;
}

// announce asks for one record in the ring between two listings, however many pairs a guest makes.
static __always_inline void announce(const struct port *port, struct packet *packet)
{
	packet->announce |= port->state->announced != port->settings->listings;
	port->state->announced = port->settings->listings;
}

// charge_pair returns false, having charged nothing, if the destination has no pair.
__noinline int charge_pair(struct packet *packet)
{
	struct traffic *over;
	struct pair *pair;
	struct port port;
	__u32 slot;

	if (!packet || !open_port(&port))
		return false;
	bpf_spin_lock(&port.settings->lock);
	advance(&port, packet->now);
	slot = find(&port, &packet->destination);
	if (!(pair = pair_at(&port, slot))) {
		packet->merges = port.state->merges;
		bpf_spin_unlock(&port.settings->lock);
		return false;
	}
	if (unlikely(is_forgotten(&port, pair)))
		clear_counters(&port, pair, slot);
	if (unlikely(!pair->sent.packets))
		announce(&port, packet);
	pair->seen = port.state->now;
	count(&pair->sent, packet->cost);
	if (charge(&port, &pair->bucket, packet))
		port.state->deepest = max(port.state->deepest, pair->bucket.empty_at);
	else if ((over = overruns_at(&port, slot)))
		count(over, packet->cost);
	bpf_spin_unlock(&port.settings->lock);
	return true;
}

// overflow puts a packet whose destination can have no pair on the shared bucket. The destination
// may get one later, and must not leave its debt behind.
static __always_inline void overflow(const struct port *port, struct packet *packet)
{
	struct state *state = port->state;

	state->overflowed++;
	charge(port, &state->shared, packet);
	state->inherited = max(state->inherited, state->shared.empty_at);
	state->deepest = max(state->deepest, state->inherited);
}

// make_pair returns true if the packet is still to be charged, and false if it has overflowed.
// It makes no pair if addresses were merged meanwhile: this one may have an alias by now.
__noinline int make_pair(struct packet *packet, bool last_try)
{
	struct port port;
	bool room = true;
	__u32 slot;

	if (!packet || !open_port(&port))
		return false;
	bpf_spin_lock(&port.settings->lock);
	if (last_try) {
		room = false;
	} else if (packet->merges == port.state->merges) {
		slot = find(&port, &packet->destination);
		room = slot ? slot != CHAIN_FULL : insert(&port, &packet->destination);
	}
	if (!room)
		overflow(&port, packet);
	bpf_spin_unlock(&port.settings->lock);
	return room;
}

// One try makes the pair, and the next charges it under an alias. More are for races with other CPUs.
#define MAX_TRIES 5

// charge_stranger is for a destination for which charge_pair has failed.
__noinline int charge_stranger(struct packet *packet)
{
	struct address own, *alias;

	if (!packet)
		return 0;
	own = packet->destination;
	// An address's own pair comes before its alias, which lets the loader regroup in safe steps.
	for (int try = 1; try <= MAX_TRIES; try++) {
		if ((alias = bpf_map_lookup_elem(&aliases, &own))) {
			__u32 merges = packet->merges;

			packet->destination = *alias;
			if (charge_pair(packet))
				break;
			packet->merges = merges; // from before the alias was read
		}
		if (!make_pair(packet, try == MAX_TRIES))
			break;
		packet->destination = own;
		if (charge_pair(packet))
			break;
	}
	return 0;
}

__noinline int charge_shared(struct packet *packet)
{
	struct port port;

	if (!packet || !open_port(&port))
		return 0;
	bpf_spin_lock(&port.settings->lock);
	advance(&port, packet->now);
	charge(&port, &port.state->shared, packet);
	bpf_spin_unlock(&port.settings->lock);
	return 0;
}

// charge_nothing is for frames without IP. The loader runs one to bring the state up to the present.
__noinline int charge_nothing(__u64 now, __u32 unparsed)
{
	struct port port;

	if (!open_port(&port))
		return 0;
	bpf_spin_lock(&port.settings->lock);
	advance(&port, now);
	port.state->unparsed += unparsed;
	bpf_spin_unlock(&port.settings->lock);
	return 0;
}
