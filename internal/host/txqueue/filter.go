package txqueue

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Open vSwitch's linux-htb numbers its classes 1:(queue+1) under 1:fffe. Our
// own trees use the same minor numbers.
const (
	switchRoot  = 0x1_0000
	largeMinor  = 1
	smallMinor  = 2
	parentMinor = 0xfffe
)

// filterPriority marks the filters that are ours.
const filterPriority = 0x5f

// Where the DSCP lies in the first word of the IP header.
const ipv4Shift, ipv6Shift = 18, 22

// dscpMatches lists the ways in which a packet can carry dscp. Offsets count
// from the kernel's idea of the network header, which for a VLAN tag inside
// the frame is the IP header on some paths and the tag on others. Matching the
// EtherType just before it tells the two apart.
func dscpMatches(dscp uint8) [][]netlink.TcU32Key {
	etherType := func(offset int32, value uint32) netlink.TcU32Key {
		return netlink.TcU32Key{Off: offset - 4, Mask: 0xffff, Val: value}
	}
	field := func(offset int32, shift int) netlink.TcU32Key {
		return netlink.TcU32Key{Off: offset, Mask: 0x3f << shift, Val: uint32(dscp) << shift}
	}
	return [][]netlink.TcU32Key{
		{etherType(0, unix.ETH_P_IP), field(0, ipv4Shift)},
		{etherType(0, unix.ETH_P_IPV6), field(0, ipv6Shift)},
		{etherType(0, unix.ETH_P_8021Q), etherType(4, unix.ETH_P_IP), field(4, ipv4Shift)},
		{etherType(0, unix.ETH_P_8021Q), etherType(4, unix.ETH_P_IPV6), field(4, ipv6Shift)},
	}
}

// filterState is what an HTB has of our filter.
type filterState struct {
	present, whole bool
	dscp           uint8
}

func recogniseFilter(filters []netlink.Filter, htb uint32) filterState {
	var matches [][]netlink.TcU32Key
	for _, filter := range filters {
		if u32, ok := filter.(*netlink.U32); ok && u32.Priority == filterPriority && u32.ClassId == htb|smallMinor {
			matches = append(matches, u32.Sel.Keys)
		}
	}
	state := filterState{present: len(matches) > 0}
	if state.present && len(matches[0]) == 2 {
		state.dscp = uint8(matches[0][1].Val >> ipv4Shift)
		state.whole = slices.EqualFunc(matches, dscpMatches(state.dscp), slices.Equal)
	}
	return state
}

func filterText(dscp uint8) string { return fmt.Sprintf("DSCP %d to class 1:2", dscp) }
