package txqueue

import (
	"encoding/json"
	"fmt"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// treeKnob is the tree of qdiscs at a link's root, or under one of Open
// vSwitch's classes.
type treeKnob struct {
	Link   int    `json:"link"`
	Parent uint32 `json:"parent"`
}

type treeDetail struct {
	Tree qdisc `json:"tree"`
	// The kernel lengthens a txqueuelen of 0 when the link gets a qdisc.
	NoQueueLength bool `json:"no_queue_length,omitempty"`
}

func (treeKnob) Kind() string { return "qdisc" }

func (k treeKnob) tree() (qdisc, error) {
	have, err := readQueues(k.Link)
	switch {
	case err != nil || k.Parent == netlink.HANDLE_ROOT:
		return have.root, err
	case have.classes[k.Parent] == nil:
		return qdisc{}, setting.ErrGone
	}
	return have.root.child(k.Parent), nil
}

func (k treeKnob) Read() (setting.Value, error) {
	link, err := linkByIndex(k.Link)
	if err != nil {
		return setting.Value{}, err
	}
	tree, err := k.tree()
	if err != nil {
		return setting.Value{}, err
	}
	detail, err := json.Marshal(treeDetail{tree, link.Attrs().TxQLen == 0})
	return setting.Value{Text: tree.String(), Detail: detail, Ours: tree.ours()}, err
}

// changeable looks again just before a change, since Open vSwitch may have put
// its own root there meanwhile.
func (k treeKnob) changeable() (qdisc, error) {
	have, err := k.tree()
	if err == nil && !have.replaceable(filtersOn(k.Link)) {
		err = fmt.Errorf("someone else has just set up %s there", have.Kind)
	}
	return have, err
}

func (k treeKnob) write(want qdisc) error {
	have, err := k.changeable()
	if err != nil {
		return err
	}
	return converge(k, have, want)
}

func (k treeKnob) Restore(value setting.Value) error {
	var old treeDetail
	if err := json.Unmarshal(value.Detail, &old); err != nil {
		return err
	}
	have, err := k.changeable()
	if err != nil {
		return err
	}
	if err := restoreTree(k, have, old.Tree); err != nil || !old.NoQueueLength {
		return err
	}
	return netlink.LinkSetTxQLen(byIndex(k.Link), 0)
}

func (k treeKnob) put(q qdisc) error { return q.put(k.Link) }

func (k treeKnob) putClasses(q qdisc) error { return q.classes.put(k.Link, q.Handle) }

func (k treeKnob) remove(q qdisc) error { return q.remove(k.Link) }

// filterKnob is our filter under Open vSwitch's root.
type filterKnob struct {
	Link int `json:"link"`
}

func (filterKnob) Kind() string { return "dscp-filter" }

func (k filterKnob) Read() (setting.Value, error) {
	if _, err := linkByIndex(k.Link); err != nil {
		return setting.Value{}, err
	}
	switch state, err := readFilter(k.Link, switchRoot); {
	case state.whole:
		return setting.Value{Text: filterText(state.dscp), Ours: true}, nil
	case state.present:
		return setting.Value{Text: "incomplete", Ours: true}, nil
	default:
		return setting.Value{Text: "none"}, err
	}
}

func (k filterKnob) Restore(setting.Value) error { return deleteFilter(k.Link, switchRoot) }

// byteLimitKnob is the most that the driver holds for one transmit queue.
type byteLimitKnob struct {
	Link  int `json:"link"`
	Queue int `json:"queue"`
}

func (byteLimitKnob) Kind() string { return "byte-limit" }

func (k byteLimitKnob) withFile(use func(path string) error) error {
	link, err := linkByIndex(k.Link)
	if err != nil {
		return err
	}
	return withQueueDirectory(link, func(dir string) error {
		return use(filepath.Join(dir, fmt.Sprint("tx-", k.Queue), "byte_queue_limits/limit_max"))
	})
}

func (k byteLimitKnob) Read() (value setting.Value, err error) {
	err = k.withFile(func(path string) (err error) {
		value, err = setting.ReadFile(path)
		return err
	})
	return value, err
}

func (k byteLimitKnob) Restore(old setting.Value) error {
	return k.withFile(func(path string) error { return setting.WriteFile(path, old.Text) })
}
