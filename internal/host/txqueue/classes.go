package txqueue

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"github.com/smallfirst/smallfirst/policy"
)

// twoClasses is the inside of an HTB of ours: small before large.
type twoClasses struct {
	rate policy.Rate
	// shaped holds the link to its rate. Otherwise the NIC's own pushback
	// builds the queue, and HTB only orders it.
	shaped bool
	dscp   uint8
}

func (c twoClasses) String() string {
	if c.shaped {
		return fmt.Sprintf("shaped to %v, DSCP %d first", c.rate, c.dscp)
	}
	return fmt.Sprintf("for %v, DSCP %d first", c.rate, c.dscp)
}

func htb(handle, parent uint32, classes twoClasses, leaves ...qdisc) qdisc {
	global := nl.TcHtbGlob{Version: 3, Rate2Quantum: 10, Defcls: largeMinor}
	return qdisc{
		Kind: "htb", Handle: handle, Parent: parent, Options: attribute(nl.TCA_HTB_INIT, global.Serialize()),
		Children: leaves, classes: &classes,
	}
}

// list returns the classes, parent first. Large is assured a twentieth of the
// link, so that nothing marked small can starve it.
func (c twoClasses) list(index int, htb uint32) []*netlink.HtbClass {
	rate := uint64(c.rate) / 8 * 8 // the kernel counts whole bytes
	ceiling := rate
	if !c.shaped {
		ceiling *= 4
	}
	large := rate / 20 / 8 * 8
	class := func(parent, minor uint32, rate uint64, priority uint32) *netlink.HtbClass {
		// A millisecond of burst rides out late timers.
		burst := func(rate uint64) uint32 { return uint32(rate/8/1000) + 1600 }
		return netlink.NewHtbClass(
			netlink.ClassAttrs{LinkIndex: index, Parent: htb | parent, Handle: htb | minor},
			netlink.HtbClassAttrs{
				Rate: rate, Buffer: burst(rate), Ceil: ceiling, Cbuffer: burst(ceiling),
				Prio: priority, Quantum: 65536,
			})
	}
	return []*netlink.HtbClass{
		class(0, parentMinor, ceiling, 0),
		class(parentMinor, largeMinor, large, 1),
		class(parentMinor, smallMinor, rate-large, 0),
	}
}

// htbClasses holds a link's HTB classes by handle.
type htbClasses map[uint32]*netlink.HtbClass

func (found htbClasses) hasBoth(htb uint32) bool {
	return found[htb|parentMinor] != nil && found[htb|largeMinor] != nil && found[htb|smallMinor] != nil
}

// recognise returns the twoClasses that an HTB holds, or nil if it holds
// anything else.
func (found htbClasses) recognise(htb uint32, filterOf filterReader) (*twoClasses, error) {
	if !found.hasBoth(htb) {
		return nil, nil
	}
	filter, err := filterOf(htb)
	if err != nil || !filter.whole {
		return nil, err
	}
	rate := found[htb|largeMinor].Rate + found[htb|smallMinor].Rate
	classes := twoClasses{rate: policy.Rate(rate * 8), shaped: found[htb|parentMinor].Ceil == rate, dscp: filter.dscp}
	if slices.ContainsFunc(classes.list(0, htb), func(want *netlink.HtbClass) bool {
		have := found[want.Handle]
		return have.Rate != want.Rate || have.Ceil != want.Ceil || have.Prio != want.Prio
	}) {
		return nil, nil
	}
	return &classes, nil
}
