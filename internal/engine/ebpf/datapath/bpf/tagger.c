// The program on a guest's port. It tags what the guest sends, and passes every frame on.
#include <linux/pkt_cls.h>

#include "judge.h"
#include "mark.h"
#include "regroup.h"

SEC("tc")
int tagger(struct __sk_buff *skb)
{
	struct packet packet = {.now = read_clock(skb)};
	struct frame frame = {};
	const struct settings *set;
	__u32 only = 0;
	enum kind kind;

	if (!(set = bpf_map_lookup_elem(&settings, &only)))
		return TC_ACT_UNSPEC;

	kind = parse(skb, &frame);
	if (likely(kind == KIND_IPV4 || kind == KIND_IPV6)) {
		packet.cost = wire_length(skb, &frame, kind);
		if (unlikely(!destination(&frame, kind, &packet.destination)))
			charge_shared(&packet);
		else if (unlikely(!charge_pair(&packet)))
			charge_stranger(&packet);
		if (unlikely(packet.announce)) {
			__u32 ifindex = set->ifindex;

			bpf_ringbuf_output(&news, &ifindex, sizeof(ifindex), 0);
		}
		if (set->enforce)
			set_dscp(skb, &frame, kind, packet.small ? set->small_dscp : set->large_dscp);
	} else {
		charge_nothing(packet.now, kind == KIND_UNPARSED);
	}

	if (!set->enforce)
		return TC_ACT_UNSPEC;
	if (unlikely(frame.vlans || skb->vlan_present))
		clear_vlan_priorities(skb, frame.vlans);
	if (set->small_priority && packet.small)
		skb->priority = set->small_priority;
	else if (skb->priority == set->small_priority)
		skb->priority = 0;
	return TC_ACT_UNSPEC; // which is TCX_NEXT too
}
