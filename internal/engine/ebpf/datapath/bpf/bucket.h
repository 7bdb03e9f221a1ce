// Token buckets. All but read_clock needs the port's lock.
#pragma once

#include "maps.h"

static __always_inline __u64 read_clock(struct __sk_buff *skb)
{
	return CLOCK_IN_PACKET ? skb->tstamp : bpf_ktime_get_ns();
}

// earn adds elapsed * rate / 2^32, in parts that cannot overflow.
static __always_inline void earn(struct earnings *earned, __u64 elapsed, __u64 rate)
{
	__u64 low = (__u32)rate;
	__u64 fraction = earned->fraction + (__u32)elapsed * low;

	earned->bytes += elapsed * (rate >> 32) + (elapsed >> 32) * low + (fraction >> 32);
	earned->fraction = (__u32)fraction;
}

// advance never goes back, although CPUs take the lock in another order than they read the clock.
static __always_inline void advance(const struct port *port, __u64 now)
{
	struct state *state = port->state;

	if (likely(now > state->now)) {
		earn(&state->earned, now - state->now, port->settings->rate);
		earn(&state->ceiling_earned, now - state->now, port->settings->ceiling_rate);
		state->now = now;
	}
	// A table of another size starts without pairs, and any of them may be the one deepest in debt.
	if (unlikely(state->table_size != TABLE_SIZE)) {
		state->table_size = TABLE_SIZE;
		state->inherited = state->deepest;
		state->shared.empty_at = max(state->shared.empty_at, state->deepest);
	}
}

static __always_inline __u64 tokens(const struct port *port, const struct bucket *bucket)
{
	return min(port->state->earned.bytes - bucket->empty_at, port->settings->burst);
}

// pay takes all of the cost or nothing, so a packet beyond the burst leaves no lasting debt.
static __always_inline bool pay(__u64 *empty_at, __u64 earned, __u64 burst, __u64 cost)
{
	__u64 held = min(earned - *empty_at, burst);

	if (unlikely(cost > held))
		return false;
	*empty_at = earned - held + cost;
	return true;
}

// at_rest tells whether a new bucket would do just as this one does.
static __always_inline bool at_rest(const struct port *port, const struct bucket *bucket)
{
	return tokens(port, bucket) == port->settings->burst && port->state->now >= bucket->large_until;
}

// is_small gives the class of a packet that has paid its bucket, or failed to.
static __always_inline bool is_small(const struct port *port, struct bucket *bucket, bool paid, __u64 cost)
{
	const struct settings *settings = port->settings;
	struct state *state = port->state;

	if (unlikely(settings->pin != PIN_NONE))
		return settings->pin == PIN_SMALL;
	if (paid) {
		// Large packets spare the ceiling, so that a guest's bulk cannot starve its small pairs.
		if (unlikely(state->now < bucket->large_until))
			return false;
		if (pay(&state->ceiling_empty_at, state->ceiling_earned.bytes, settings->ceiling_burst, cost))
			return true;
	}
	// The class sticks, or the pair's packets would overtake each other in two queues.
	bucket->large_until = state->now + settings->recheck;
	return false;
}
