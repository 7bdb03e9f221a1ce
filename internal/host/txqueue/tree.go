package txqueue

import (
	"maps"
	"slices"

	"github.com/vishvananda/netlink"
)

// queues is a link's transmit side as the kernel has it.
type queues struct {
	root    qdisc
	classes htbClasses
}

// filterReader returns what the HTB with a handle has of our filter.
type filterReader func(htb uint32) (filterState, error)

// assemble makes a tree of a link's qdiscs, which are keyed by the class that each is attached to.
func assemble(all map[uint32]qdisc, classes htbClasses, filterOf filterReader) (queues, error) {
	parents := slices.Sorted(maps.Keys(all))
	var fill func(q *qdisc) error
	fill = func(q *qdisc) (err error) {
		// All default qdiscs have handle 0, and only a root among them has children.
		if q.Handle == 0 && q.Parent != netlink.HANDLE_ROOT {
			return nil
		}
		for _, parent := range parents {
			if child := all[parent]; parent != netlink.HANDLE_ROOT && major(parent) == q.Handle {
				if err := fill(&child); err != nil {
					return err
				}
				q.Children = append(q.Children, child)
			}
		}
		if q.Kind == "htb" {
			q.classes, err = classes.recognise(q.Handle, filterOf)
		}
		return err
	}
	root := all[netlink.HANDLE_ROOT]
	root.Parent = netlink.HANDLE_ROOT
	err := fill(&root)
	return queues{root, classes}, err
}

// fromSwitch reports whether the root is Open vSwitch's HTB with the
// controller's two queues.
func (q queues) fromSwitch() bool {
	return q.root.Kind == "htb" && q.root.Handle == switchRoot && q.classes.hasBoth(switchRoot)
}

// replaceable reports whether q is ours, a default, or a plain queue that
// carries no policy and can be rebuilt from its options.
func (q qdisc) replaceable(hasFilters func(handle uint32) bool) bool {
	if q.Handle == 0 || q.ours() {
		return true
	}
	if !slices.Contains([]string{"mq", "pfifo_fast", "pfifo", "bfifo", "fq_codel"}, q.Kind) {
		return false
	}
	if hasFilters(q.Handle) {
		return false
	}
	return !slices.ContainsFunc(q.Children, func(child qdisc) bool { return !child.replaceable(hasFilters) })
}

// treeEditor reads and changes the qdiscs at one place on a link.
type treeEditor interface {
	tree() (qdisc, error)
	put(q qdisc) error
	putClasses(htb qdisc) error
	remove(q qdisc) error
}

// converge turns have into want, and leaves alone the parts that already match.
func converge(link treeEditor, have, want qdisc) error {
	fresh := have.Handle != want.Handle || have.Kind != want.Kind
	if fresh {
		have = qdisc{}
	}
	changed := have.summary() != want.summary()
	if fresh || changed && want.classes == nil {
		if err := link.put(want); err != nil {
			return err
		}
	}
	if changed && want.classes != nil {
		if err := link.putClasses(want); err != nil {
			return err
		}
	}
	for _, child := range want.Children {
		if err := converge(link, have.child(child.Parent), child); err != nil {
			return err
		}
	}
	return nil
}

// restoreTree turns have back into the tree that the journal recorded.
func restoreTree(link treeEditor, have, old qdisc) (err error) {
	if old.Handle == 0 {
		if have.Handle != 0 {
			if err := link.remove(have); err != nil {
				return err
			}
		}
		if have, err = link.tree(); err != nil || have.Kind == "" || old.Kind == "" || have.String() == old.String() {
			return err
		}
		// net.core.default_qdisc has changed since the link came up, so the
		// old default has to be built by hand, under a handle of its own.
		old.Handle = 0x5e00_0000
	}
	if have.Handle != old.Handle {
		old.Options = old.replayable()
		if err := link.put(old); err != nil {
			return err
		}
		if have, err = link.tree(); err != nil {
			return err
		}
	}
	for _, child := range old.Children {
		child.Parent = old.Handle | child.Parent&0xffff
		now := have.child(child.Parent)
		if now.Kind == child.Kind && (now.Handle == child.Handle || child.Handle == 0) {
			continue
		}
		child.Options = child.replayable()
		if err := link.put(child); err != nil {
			return err
		}
	}
	return nil
}
