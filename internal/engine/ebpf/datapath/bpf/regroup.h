// Moving debt between pairs as a VM's addresses change. The loader runs these programs itself,
// since it cannot take the port's lock.
#pragma once

#include <linux/if_ether.h>

#include "table.h"

// A move follows an Ethernet header.
struct move {
	struct address from, to;
};

// burden adds a bucket's debt to an address's pair, and returns that pair's slot. Without room
// for one it burdens the shared bucket, where the address's packets will go, and returns 0.
static __always_inline __u32 burden(const struct port *port, const struct address *address,
				    const struct bucket *debtor)
{
	struct state *state = port->state;
	__u64 debt = port->settings->burst - tokens(port, debtor), held;
	__u32 slot = find(port, address) ?: insert(port, address);
	struct pair *pair = pair_at(port, slot);
	struct bucket *bucket = pair ? &pair->bucket : &state->shared;

	held = tokens(port, bucket);
	bucket->empty_at = state->earned.bytes - held + min(debt, held);
	bucket->large_until = max(bucket->large_until, debtor->large_until);
	state->deepest = max(state->deepest, bucket->empty_at);
	if (!pair)
		state->inherited = max(state->inherited, bucket->empty_at);
	return pair ? slot : 0;
}

static __always_inline void add(struct traffic *sum, struct traffic more)
{
	sum->packets += more.packets;
	sum->bytes += more.bytes;
}

// merge ends one pair, and gives its debt and its counters to another.
SEC("tc")
int merge(struct __sk_buff *skb)
{
	__u64 now = read_clock(skb);
	struct traffic *over, overran;
	struct pair *pair, ended;
	struct move move;
	struct port port;
	__u32 slot;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &move, sizeof(move)) || !open_port(&port))
		return 1;
	bpf_spin_lock(&port.settings->lock);
	advance(&port, now);
	port.state->merges++;
	slot = find(&port, &move.from);
	if (!(pair = pair_at(&port, slot)) || !(over = overruns_at(&port, slot)))
		goto done;
	release(&port, pair, slot);
	if (is_forgotten(&port, pair))
		goto done;
	ended = *pair;
	overran = *over;
	port.state->hand = slot - 1; // where there is room now
	slot = burden(&port, &move.to, &ended.bucket);
	if (!(pair = pair_at(&port, slot)) || !(over = overruns_at(&port, slot)))
		goto done;
	if (port.state->now - pair->seen >= port.settings->idle)
		clear_counters(&port, pair, slot);
	pair->seen = pair->sent.packets ? max(pair->seen, ended.seen) : ended.seen;
	add(&pair->sent, ended.sent);
	add(over, overran);
done:
	bpf_spin_unlock(&port.settings->lock);
	return 0;
}

// split gives an address a pair of its own, with the debt of the one that it has shared.
SEC("tc")
int split(struct __sk_buff *skb)
{
	__u64 now = read_clock(skb);
	struct bucket debtor;
	struct pair *pair;
	struct move move;
	struct port port;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &move, sizeof(move)) || !open_port(&port))
		return 1;
	bpf_spin_lock(&port.settings->lock);
	advance(&port, now);
	pair = pair_at(&port, find(&port, &move.from));
	if (pair && !at_rest(&port, &pair->bucket)) {
		debtor = pair->bucket;
		burden(&port, &move.to, &debtor);
	}
	bpf_spin_unlock(&port.settings->lock);
	return 0;
}
