// Package setting changes a host in a way that can be undone. Each old value
// is on disk before its setting is touched, each new one is read back, and a
// value that someone else has changed since is never overwritten by a restore.
// It knows nothing of queues or schedulers.
package setting

import (
	"encoding/json"
	"errors"
)

// ErrGone is returned by a Knob whose thread, link or queue no longer exists.
var ErrGone = errors.New("no longer exists")

// A Knob is one thing in the kernel that can be read and put back. It is a
// comparable value whose JSON form lets a later process find the same thing.
type Knob interface {
	// Kind names the knob's type in the journal.
	Kind() string
	Read() (Value, error)
	// Restore may be cut short by a crash, and then called again.
	Restore(old Value) error
}

// Value is what a knob holds.
type Value struct {
	// Text is shown to people, and compared with the wanted value.
	Text string `json:"text"`
	// Detail is whatever else Restore needs.
	Detail json.RawMessage `json:"detail,omitempty"`
	// Ours is for a value that bears our mark, such as a half-built qdisc.
	Ours bool `json:"-"`
}

// Setting is a value that a knob should have.
type Setting struct {
	Target, Name string // for people: "eth0", "queue"
	Knob         Knob
	Want         string
	Reason       string

	// Write gives the knob the wanted value. It is nil for what this host
	// cannot do or we must not; Reason then says why, and Knob is optional.
	Write func() error

	// Live is for a knob that the daemon changes continually, such as a boost.
	// Its Write is called on every pass, and its value is not read back.
	Live bool

	// Err says why the wanted value could not be worked out.
	Err error
	// Undecided is for a value that is not known yet, which is no failure. As with Err, nothing is undone meanwhile.
	Undecided bool
}

// A Kind brings knobs of one type back from the journal.
type Kind struct {
	name   string
	decode func(json.RawMessage) (Knob, error)
}

// KindOf returns the Kind that decodes into copies of prototype.
func KindOf[K Knob](prototype K) Kind {
	return Kind{prototype.Kind(), func(raw json.RawMessage) (Knob, error) {
		knob := prototype
		err := json.Unmarshal(raw, &knob)
		return knob, err
	}}
}
