// Reading a frame, any part of which may lie outside the linear data.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include "maps.h"

#define MAX_VLANS 4
#define VLAN_HLEN 4
#define VLAN_PRIORITY 0xe000
#define MAX_EXTENSIONS 6
// Stands for the headers of a tunnel that is not over UDP, and of the packet inside.
#define OTHER_HEADERS 128

enum kind {
	KIND_UNPARSED, // may hide an IP packet
	KIND_CONTROL,  // ARP and the like
	KIND_IPV4,
	KIND_IPV6,
};

struct ipv4 {
	__be16 first, length, id, fragment;
	__u8 ttl, protocol;
	__u16 checksum;
	__be32 source, destination;
};

struct ipv6 {
	__be16 first, flow, length;
	__u8 next, hops;
	struct address source, destination;
};

struct frame {
	union {
		struct ipv4 v4;
		struct ipv6 v6;
	};
	__u32 ip_offset;
	__u32 vlans; // those in the frame's data, without the one that travels beside it
};

static __always_inline bool is_vlan(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline __u32 ipv4_header_length(const struct ipv4 *ip)
{
	return (bpf_ntohs(ip->first) >> 8 & 0xf) * 4;
}

// load_header spares the helper for an untagged frame whose header is linear.
static __always_inline bool load_header(struct __sk_buff *skb, __u32 offset, void *header, const __u32 size)
{
	__u32 *linear = (void *)(long)skb->data + ETH_HLEN;

	if (unlikely(offset != ETH_HLEN || (void *)linear + size > (void *)(long)skb->data_end))
		return !bpf_skb_load_bytes(skb, offset, header, size);
	__builtin_memcpy(header, linear, size);
	return true;
}

static __always_inline enum kind parse(struct __sk_buff *skb, struct frame *frame)
{
	__u32 offset = ETH_HLEN, room = skb->vlan_present ? MAX_VLANS - 1 : MAX_VLANS;
	__be16 type = skb->protocol;

	// Linux has put the first EtherType there, or one of its own below ETH_P_802_3_MIN for LLC.
#pragma unroll // Linux 5.15 loses track of a loop's bound that the compiler puts on the stack
	for (__u32 i = 0; i < MAX_VLANS; i++) {
		if (likely(!is_vlan(type)))
			break;
		if (i == room || bpf_skb_load_bytes(skb, offset + 2, &type, sizeof(type)))
			return KIND_UNPARSED;
		offset += VLAN_HLEN;
		frame->vlans = i + 1;
	}
	frame->ip_offset = offset;

	switch (__builtin_expect(bpf_ntohs(type), ETH_P_IP)) {
	case ETH_P_IP:
		if (!load_header(skb, offset, &frame->v4, sizeof(frame->v4)) ||
		    bpf_ntohs(frame->v4.first) >> 12 != 4 ||
		    ipv4_header_length(&frame->v4) < sizeof(frame->v4) ||
		    offset + ipv4_header_length(&frame->v4) > skb->len)
			return KIND_UNPARSED;
		return KIND_IPV4;
	case ETH_P_IPV6:
		if (!load_header(skb, offset, &frame->v6, sizeof(frame->v6)) ||
		    bpf_ntohs(frame->v6.first) >> 12 != 6)
			return KIND_UNPARSED;
		return KIND_IPV6;
	case ETH_P_ARP:
	case ETH_P_RARP:
	case ETH_P_LLDP:
	case ETH_P_SLOW:
		return KIND_CONTROL;
	}
	return bpf_ntohs(type) < ETH_P_802_3_MIN ? KIND_CONTROL : KIND_UNPARSED;
}

// destination returns false for link-local multicast and the limited broadcast, which lead to no VM.
static __always_inline bool destination(const struct frame *frame, enum kind kind, struct address *address)
{
	__u32 v4;

	if (kind == KIND_IPV6) {
		*address = frame->v6.destination;
		return (bpf_be64_to_cpu(address->half[0]) >> 48 & 0xff0f) != 0xff02;
	}
	v4 = bpf_ntohl(frame->v4.destination);
	*address = (struct address){{0, bpf_cpu_to_be64(0xffffULL << 32 | v4)}};
	return v4 >> 8 != 0xe00000 && v4 != 0xffffffff;
}

// repeated_headers is the length of what each segment of an offload packet starts with.
// Like the other global functions it is verified once, and not for each path that calls it.
__noinline int repeated_headers(struct __sk_buff *skb, __u32 offset, __u32 protocol)
{
	for (int i = 0; i <= MAX_EXTENSIONS; i++) {
		__u8 bytes[2];

		switch (protocol) {
		case IPPROTO_UDP:
			return offset + 8;
		case IPPROTO_TCP:
			if (bpf_skb_load_bytes(skb, offset + 12, bytes, 1))
				return offset;
			return offset + max(bytes[0] >> 4, 5) * 4;
		case IPPROTO_HOPOPTS:
		case IPPROTO_ROUTING:
		case IPPROTO_DSTOPTS:
			if (bpf_skb_load_bytes(skb, offset, bytes, 2))
				return offset;
			protocol = bytes[0];
			offset += (bytes[1] + 1) * 8;
			break;
		default:
			return offset + OTHER_HEADERS;
		}
	}
	return max(offset, skb->len / 2); // no length puts more on the wire
}

// wire_length is the sum of the frames that the packet will become.
static __always_inline __u64 wire_length(struct __sk_buff *skb, const struct frame *frame, enum kind kind)
{
	__u64 beside = skb->vlan_present ? VLAN_HLEN : 0, length = skb->len, size = skb->gso_size;
	__u64 segments, headers;

	if (likely(!size))
		return length + beside;
	if (kind == KIND_IPV4)
		headers = (__u32)repeated_headers(skb, frame->ip_offset + ipv4_header_length(&frame->v4),
						  frame->v4.protocol);
	else
		headers = (__u32)repeated_headers(skb, frame->ip_offset + sizeof(frame->v6), frame->v6.next);

	segments = skb->gso_segs;
	if (!segments) // from a tap device
		segments = length > headers ? (length - headers + size - 1) / size : 1;
	else if (length >
		 headers + segments * size) // what the segments cannot hold is a tunnel's inner headers
		headers = length - segments * size;
	return length + beside + (segments - 1) * (headers + beside);
}
