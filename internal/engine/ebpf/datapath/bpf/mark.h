// Writing a frame. Helpers do all of it: for a program that writes directly, Linux adds a
// prologue that drops the packet when memory is short.
#pragma once

#include "frame.h"

static __always_inline void clear_tag_in_data(struct __sk_buff *skb, __u32 offset)
{
	__be16 tag;

	if (bpf_skb_load_bytes(skb, offset, &tag, sizeof(tag)) || !(tag & bpf_htons(VLAN_PRIORITY)))
		return;
	tag &= ~bpf_htons(VLAN_PRIORITY);
	bpf_skb_store_bytes(skb, offset, &tag, sizeof(tag), BPF_F_RECOMPUTE_CSUM);
}

__noinline int clear_vlan_priorities(struct __sk_buff *skb, __u32 in_data)
{
	__u32 tag = skb->vlan_tci, protocol = skb->vlan_proto;

	for (__u32 i = 0; i < MAX_VLANS && i < in_data; i++)
		clear_tag_in_data(skb, ETH_HLEN + i * VLAN_HLEN);
	if (!skb->vlan_present || !(tag & VLAN_PRIORITY))
		return 0;

	// The tag beside the data is read-only.
	if (!is_vlan(skb->protocol)) {
		bpf_skb_vlan_pop(skb);
		bpf_skb_vlan_push(skb, protocol, tag & ~VLAN_PRIORITY);
		return 0;
	}
	// Over an inner tag that would leave older kernels with a wrong length of the MAC header.
	// So a spare tag pushes this one into the data, from where it comes back.
	if (!bpf_skb_vlan_push(skb, protocol, 0)) {
		clear_tag_in_data(skb, ETH_HLEN);
		bpf_skb_vlan_pop(skb);
	}
	return 0;
}

static __always_inline void set_dscp(struct __sk_buff *skb, struct frame *frame, enum kind kind, __u8 dscp)
{
	__u32 shift = kind == KIND_IPV4 ? 2 : 6, sum;
	__be16 old = frame->v4.first, new = bpf_htons((bpf_ntohs(old) & ~(0x3f << shift)) | dscp << shift);

	if (new == old)
		return;
	frame->v4.first = new;
	if (kind == KIND_IPV6) {
		bpf_skb_store_bytes(skb, frame->ip_offset, &frame->v6, sizeof(new), BPF_F_RECOMPUTE_CSUM);
		return;
	}
	// RFC 1624. One store makes both changes or neither, and they cancel out in skb->csum.
	sum = (__u16)~frame->v4.checksum + (__u16)~old + new;
	sum = (sum & 0xffff) + (sum >> 16);
	frame->v4.checksum = ~(sum + (sum >> 16));
	bpf_skb_store_bytes(skb, frame->ip_offset, &frame->v4, offsetof(struct ipv4, source), 0);
}
