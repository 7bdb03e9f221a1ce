// The program on an uplink. It retags a small packet whose segments will outgrow what its
// meter counted, and passes every packet on.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The most that a small packet may put on the wire, against what its meter counted.
// Full-sized TCP segments take 105%, and those of 536 bytes 113%.
#define MOST_WIRE_PERCENT 120
#define SMALL_PRIORITY 0x10002 // what set_queue:1 writes
#define VLAN_HLEN 4
#define IPV4_CHECKSUM 10

// The loader sets these.
volatile const __u8 small_dscp = 0, large_dscp = 0;

// An EtherType, and the 16 bits after it, where an IP header has its DSCP.
struct start {
	__be16 type, first;
};

static __always_inline bool load_start(struct __sk_buff *skb, __u32 offset, struct start *start)
{
	return !bpf_skb_load_bytes(skb, offset - sizeof(start->type), start, sizeof(*start));
}

// retag reports whether the packet was small, and now is large.
static __always_inline bool retag(struct __sk_buff *skb)
{
	__u32 offset = ETH_HLEN, shift;
	struct start start;
	__be16 retagged;

	if (!load_start(skb, offset, &start))
		return false;
	// An outer VLAN tag travels beside the packet; an inner one is in it.
	if (start.type == bpf_htons(ETH_P_8021Q) || start.type == bpf_htons(ETH_P_8021AD)) {
		offset += VLAN_HLEN;
		if (!load_start(skb, offset, &start))
			return false;
	}
	if (start.type == bpf_htons(ETH_P_IP))
		shift = 2;
	else if (start.type == bpf_htons(ETH_P_IPV6))
		shift = 6;
	else
		return false;
	if ((bpf_ntohs(start.first) >> shift & 0x3f) != small_dscp)
		return false;

	retagged = start.first ^ bpf_htons((small_dscp ^ large_dscp) << shift);
	if (bpf_skb_store_bytes(skb, offset, &retagged, sizeof(retagged), 0))
		return false;
	if (start.type == bpf_htons(ETH_P_IP))
		bpf_l3_csum_replace(skb, offset + IPV4_CHECKSUM, start.first, retagged, sizeof(retagged));
	return true;
}

SEC("tc")
int guard(struct __sk_buff *skb)
{
	bool inflated = (__u64)skb->wire_len * 100 > (__u64)skb->len * MOST_WIRE_PERCENT;

	if (inflated && retag(skb) && skb->priority == SMALL_PRIORITY)
		skb->priority = 0;
	return TC_ACT_UNSPEC; // which is TCX_NEXT too
}
