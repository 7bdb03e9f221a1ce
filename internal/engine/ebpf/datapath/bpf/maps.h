// The maps of one port. Whoever changes their layout or meaning raises layoutVersion in load.go.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The usual path should be straight, since it is seldom in the cache when ports take turns.
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))

// An IPv6 address, or an IPv4 one as ::ffff:a.b.c.d.
struct address {
	__u64 half[2];
};

enum pin {
	PIN_NONE,
	PIN_SMALL,
	PIN_LARGE,
};

// Only the loader writes the settings. Their lock guards all of the port's arrays.
struct settings {
	struct bpf_spin_lock lock;
	__u32 listings;		    // changes when the loader wants to hear of the next new pair
	__u64 rate, ceiling_rate;   // bytes in 2^32 ns
	__u64 burst, ceiling_burst; // bytes
	__u64 recheck, idle;	    // ns
	__u64 seed;
	__u32 ifindex, small_priority;
	enum pin pin;
	__u8 enforce, small_dscp, large_dscp;
	__u8 identity[25]; // a digest of the name that the loader has for the guest
};

// All that a rate has earned so far. Buckets are marks on this scale and not in time, so
// that a new rate or burst changes no bucket's tokens.
struct earnings {
	__u64 bytes, fraction;
};

struct bucket {
	__u64 empty_at;	   // the earnings at which it held no token
	__u64 large_until; // ns
};

struct traffic {
	__u64 packets, bytes;
};

struct state {
	__u64 now;
	struct earnings earned, ceiling_earned;
	__u64 ceiling_empty_at;
	struct bucket shared;
	__u64 inherited; // a new pair's empty_at, since its debt may lie in another bucket
	__u64 deepest;	 // the highest empty_at of any pair
	struct traffic small, large;
	__u64 unparsed, overflowed;
	__u32 table_size; // of the table that was last used
	__u32 hand;	  // where the search for a free slot goes on
	__u32 announced;  // settings.listings as of the last announcement
	__u32 merges;
};

// A pair fills one cache line. Slots are numbered from 1, and 0 ends a chain.
struct pair {
	struct address address;
	struct bucket bucket;
	__u64 seen; // ns
	struct traffic sent;
	__u32 next, in_use;
};

// The loader writes these into the instructions. In a map they would cost each port a page.
#define CONSTANT(name)                                                                                       \
	({                                                                                                   \
		__u64 value;                                                                                 \
		asm("%0 = " #name " ll" : "=r"(value));                                                      \
		value;                                                                                       \
	})
#define TABLE_SIZE CONSTANT(table_size)		  // the maps are sized to match
#define CLOCK_IN_PACKET CONSTANT(clock_in_packet) // tests pass the time in skb->tstamp

#define CHAINS_PER_SLOT 2

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct settings);
} settings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct state);
} state SEC(".maps");

// Each of the next three has one value, which is a whole array: no lookup is allowed under a lock.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE); // aligns the value
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pair);
} pairs SEC(".maps");

// By slot, what found the pair's bucket empty.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct traffic);
} overruns SEC(".maps");

// By hash, the first slot of a chain.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} chains SEC(".maps");

// From a VM's other addresses to the one that its pair is kept under.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct address);
	__type(value, struct address);
} aliases SEC(".maps");

// The ifindexes of ports that have a new pair. All ports of one loader share it.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} news SEC(".maps");

struct port {
	struct settings *settings;
	struct state *state;
	struct pair *pairs;
	struct traffic *overruns;
	__u32 *chains;
};

static __always_inline bool open_port(struct port *port)
{
	__u32 only = 0;

	return likely((port->settings = bpf_map_lookup_elem(&settings, &only)) &&
		      (port->state = bpf_map_lookup_elem(&state, &only)) &&
		      (port->pairs = bpf_map_lookup_elem(&pairs, &only)) &&
		      (port->overruns = bpf_map_lookup_elem(&overruns, &only)) &&
		      (port->chains = bpf_map_lookup_elem(&chains, &only)));
}
