package txqueue

import (
	"fmt"
	"strings"
)

// qdisc is a queueing discipline with all that hangs below it.
type qdisc struct {
	Kind     string  `json:"kind"` // empty on a link that has never been up
	Handle   uint32  `json:"handle"`
	Parent   uint32  `json:"parent"`
	Options  []byte  `json:"options,omitempty"`
	Children []qdisc `json:"children,omitempty"`

	classes *twoClasses // of an HTB that has exactly ours
}

// Handles whose major number is 5fxx are ours. The kernel's defaults have 0.
const (
	handleMQ      = 0x5f00_0000
	handleBeneath = 0x5f10_0000 // plus an offset: leaves under Open vSwitch's classes
	handleHTB     = 0x5f20_0000
	handleCover   = 0x5f30_0000 // the root over an HTB that must not be one
	handleCovered = 0x5f40_0000
	handleQueues  = 0x6000_0000 // under handleMQ, one block for each transmit queue
	handleBlock   = 0x10_0000
	maxQueues     = 512
)

func (q qdisc) ours() bool { return q.Handle>>24 == 0x5f }

func major(handle uint32) uint32 { return handle &^ 0xffff }

// child returns what is attached to one of q's classes.
func (q qdisc) child(class uint32) qdisc {
	for _, child := range q.Children {
		if child.Parent == class {
			return child
		}
	}
	return qdisc{Parent: class}
}

// String describes the tree, so that two trees that we would tell apart read
// differently.
func (q qdisc) String() string {
	var children []string
	for rest := q.Children; len(rest) > 0; {
		text, same := rest[0].String(), 1
		for same < len(rest) && rest[same].String() == text {
			same++
		}
		if rest = rest[same:]; same > 1 {
			text = fmt.Sprintf("%d x %s", same, text)
		}
		children = append(children, text)
	}
	if len(children) == 0 {
		return q.summary()
	}
	return q.summary() + " (" + strings.Join(children, ", ") + ")"
}
