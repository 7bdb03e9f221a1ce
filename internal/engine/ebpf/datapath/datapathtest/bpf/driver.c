// BPF_PROG_TEST_RUN repeats one frame. This program makes it a new one each time, for a pair
// drawn at random, and hands it to that pair's port.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The loader sets these.
volatile const __u32 port_count = 1, pairs_per_port = 1, train = 1;

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} ports SEC(".maps");

__u64 seed = 1;
__u32 port = 0, left = 0;

static __always_inline __u32 below(__u32 count)
{
	seed = seed * 6364136223846793005 + 1442695040888963407;
	return (seed >> 32) * count >> 32;
}

SEC("tc")
int driver(struct __sk_buff *skb)
{
	struct iphdr *ip = (void *)(long)skb->data + ETH_HLEN;

	if ((void *)(ip + 1) > (void *)(long)skb->data_end)
		return TC_ACT_SHOT;
	if (!left) {
		port = below(port_count);
		left = train;
	}
	left--;
	ip->tos = 0; // so that the tagger has to write
	ip->daddr = bpf_htonl(0x0a000000 + below(pairs_per_port));
	bpf_tail_call(skb, &ports, port);
	return TC_ACT_SHOT;
}

// idle takes the tagger's place, to time all but the tagger.
SEC("tc")
int idle(__attribute__((unused)) struct __sk_buff *skb)
{
	return TC_ACT_UNSPEC;
}
