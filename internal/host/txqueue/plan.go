// Package txqueue puts small packets first in an uplink's transmit queue: two
// classes chosen by DSCP, segmentation and CoDel beneath them, and a short
// queue in the NIC. It acts on the calling thread's network namespace.
package txqueue

import (
	"cmp"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/policy"
)

// Kinds returns the kinds of knob that this package records.
func Kinds() []setting.Kind {
	return []setting.Kind{setting.KindOf(treeKnob{}), setting.KindOf(filterKnob{}), setting.KindOf(byteLimitKnob{})}
}

// RootQueue names the setting that holds a link's two classes.
const RootQueue = "root queue"

// Owner says whose the root qdisc of an uplink is.
type Owner int

// The owners.
const (
	OwnerUnknown Owner = iota // not a port in any OVSDB that we can see
	OwnerHelper               // a port with a linux-noop QoS row
	OwnerSwitch               // a port with the controller's QoS row, or with none
	OwnerOther                // a port with someone else's QoS row
)

// Uplink is an interface whose queues we look after.
type Uplink struct {
	Name      string
	Rate      policy.Rate // overrides the speed that the link reports
	Owner     Owner
	Userspace bool // a port of Open vSwitch's userspace datapath
	// BesideOVN keeps HTB from the root. ovn-controller 23.03 takes any HTB at the root of its
	// tunnels' interface for a leftover of its own, and deletes it whenever it recomputes.
	BesideOVN bool
}

// device is all that the plan needs to know of a network interface.
type device struct {
	name             string
	index            int
	speed            policy.Rate // 0 if unknown
	frame            policy.Size
	transmitQueues   int
	onKernelDatapath bool
	bond             bool
	members          []string
	have             queues
	hasFilters       func(handle uint32) bool
	// byteLimitErr says why its byte queue limits cannot be read.
	byteLimitErr error
}

// Planner works out the settings of uplinks. It remembers which qdiscs the
// kernel has.
type Planner struct {
	Segmentation Segmentation

	kernel *kernel
}

// Plan returns the settings for an uplink, and for its members if it is a bond.
func (p *Planner) Plan(uplink Uplink, smallDSCP uint8) []setting.Setting {
	return p.plan(uplink, smallDSCP, p.inspect)
}

func (p *Planner) plan(uplink Uplink, dscp uint8, inspect func(name string) (device, error)) []setting.Setting {
	link, err := inspect(uplink.Name)
	if err != nil {
		return []setting.Setting{{Target: uplink.Name, Name: "queue", Err: err}}
	}
	have, speed, bond := link.have, link.speed, link.bond
	rate := cmp.Or(uplink.Rate, speed) / 8 * 8 // the kernel counts whole bytes
	leaves := leafPlan{*p.kernel, p.Segmentation, rate, link.frame, uplink.Userspace}
	// A rate below the NIC's means a bottleneck further on, whose queue only
	// shaping can bring here.
	shaped := uplink.Rate != 0 && (speed == 0 || uplink.Rate < speed)
	root := setting.Setting{Target: uplink.Name, Name: RootQueue, Knob: treeKnob{link.index, netlink.HANDLE_ROOT}}

	var settings []setting.Setting
	switch {
	case uplink.Owner == OwnerOther:
		root.Reason = "the port has someone else's QoS row"
		settings = append(settings, root)
	case have.fromSwitch():
		if ceiling := policy.Rate(have.classes[switchRoot|parentMinor].Ceil * 8); rate == 0 || ceiling < rate {
			leaves.rate = ceiling
		}
		leaves.userspace = !link.onKernelDatapath
		settings = beneathSwitch(link, leaves, dscp)
	case uplink.Owner == OwnerSwitch, uplink.Owner == OwnerUnknown && link.onKernelDatapath:
		root.Knob, root.Reason = nil, "Open vSwitch owns it; waiting for the controller's queues, or for a linux-noop QoS row on the port"
		settings = append(settings, root)
	case bond && !shaped:
		// A bond queues nothing itself; its members do.
	default:
		settings = append(settings, ownRoot(root, link, leaves, shaped, uplink.BesideOVN, dscp))
	}
	if !bond {
		return append(settings, byteLimits(link, cmp.Or(speed, rate))...)
	}

	if len(link.members) == 0 {
		settings = append(settings, setting.Setting{Target: uplink.Name, Name: "members", Reason: "the bond has none"})
	}
	for _, member := range link.members {
		settings = append(settings, p.plan(Uplink{Name: member, Userspace: leaves.userspace, BesideOVN: uplink.BesideOVN}, dscp, inspect)...)
	}
	return settings
}

// beneathSwitch fills in the controller's classes, and leaves them as they are.
func beneathSwitch(link device, leaves leafPlan, dscp uint8) []setting.Setting {
	name, index := link.name, link.index
	leaf := func(class string, minor uint32) setting.Setting {
		s := setting.Setting{Target: name, Name: class, Reason: leaves.reason()}
		return withTree(s, link, link.have.root.child(switchRoot|minor), leaves.leaf(handleBeneath, switchRoot, minor))
	}
	return []setting.Setting{
		{
			Target: name, Name: "filter", Knob: filterKnob{index}, Want: filterText(dscp),
			Reason: "picks the small class where the datapath does not",
			Write:  func() error { return replaceFilter(index, switchRoot, dscp) },
		},
		leaf("small queue", smallMinor),
		leaf("large queue", largeMinor),
	}
}

// ownRoot builds the two classes too: once, or under each transmit queue so
// that they share no lock. Only a single HTB can shape the whole link.
func ownRoot(s setting.Setting, link device, leaves leafPlan, shaped, covered bool, dscp uint8) setting.Setting {
	if !leaves.kernel.htb {
		s.Reason = "the kernel has no HTB"
		return s
	}
	classes := twoClasses{cmp.Or(leaves.rate, assumedSpeed), shaped, dscp}
	twoClassQueue := func(handle, parent uint32) qdisc {
		return htb(handle, parent, classes, leaves.leaf(handle, handle, largeMinor), leaves.leaf(handle, handle, smallMinor))
	}
	want := twoClassQueue(handleHTB, netlink.HANDLE_ROOT)
	if count := link.transmitQueues; count > 1 && count <= maxQueues && !shaped {
		want = qdisc{Kind: "mq", Handle: handleMQ, Parent: netlink.HANDLE_ROOT}
		for i := range uint32(count) {
			want.Children = append(want.Children, twoClassQueue(handleQueues+i*handleBlock, handleMQ|(i+1)))
		}
	} else if covered {
		want = cover(twoClassQueue(handleCovered, handleCover|1))
	}
	s.Reason = "small first; " + leaves.reason()
	return withTree(s, link, link.have.root, want)
}

// withTree completes a setting that puts want in the place of have.
func withTree(s setting.Setting, link device, have, want qdisc) setting.Setting {
	knob := treeKnob{link.index, want.Parent}
	s.Knob = knob
	if !have.replaceable(link.hasFilters) {
		s.Reason = fmt.Sprintf("someone else set up this %s; delete it to let us queue here", have.Kind)
		return s
	}
	s.Want, s.Write = want.String(), func() error { return knob.write(want) }
	return s
}

// CheckRate refuses what cannot be the speed of a link.
func CheckRate(rate policy.Rate) error {
	if lowest, highest := 100*policy.Kbit, 1600*policy.Gbit; rate < lowest || rate > highest {
		return fmt.Errorf("%v is not from %v to %v", rate, lowest, highest)
	}
	return nil
}
