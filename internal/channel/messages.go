// Package channel is the gRPC stream between an agent and a controller, at both its ends.
// Down it go plans and the VMs at the addresses in use; up it come the host's ports, its
// status and, when asked for, its pairs. An agent may dial several controllers, and alone
// decides which of them owns it, as a host's database does with its lock.
package channel

import (
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
)

// protocol grows only when an older peer could no longer be served. New fields need no new number.
const protocol = 1

// What a controller takes from an agent before it hangs up. An agent keeps to half of the rates.
const (
	maxMessageBytes                    = 4 << 20
	maxObjects                         = 50_000
	messagesPerSecond, messageBurst    = 200, 400
	bytesPerSecond, byteBurst          = 4 << 20, 4 * maxMessageBytes
	maxAddresses, maxPairs, batchItems = 1 << 17, 1 << 18, 2000
)

// Each end sends something every heartbeat, and hangs up on one that stays silent.
const heartbeat, silence = 2500 * time.Millisecond, 7500 * time.Millisecond

// Hello is an agent's first message.
type Hello struct {
	Protocol int
	Name     string
	// Instance tells an agent that has restarted from another machine of the same name.
	Instance string
	Version  string
}

// Address is a destination as one tenant sees it.
type Address struct {
	Tenant string
	Addr   netip.Addr
}

// Status is what an agent says of its host.
type Status struct {
	// Revision is that of the newest Orders that are in force on every port.
	Revision int64 `json:"-"`
	Bridges  []status.Bridge
	// Problems are all of them, the plan's own included.
	Problems []status.HostProblem
	Traffic  status.Traffic
}

type answer struct {
	Address
	Destination plan.Destination `json:",omitzero"`
}

// up is a message from an agent. All but Hello and Pairs is about a tenure, which is one
// controller's time as the owner. Each tenure starts from nothing.
type up struct {
	Hello *Hello `json:",omitempty"`
	// Queued is set once the controller's place in the queue has been noted, and Tenure is then 0
	// while another controller owns the host.
	Queued        bool        `json:",omitempty"`
	Tenure        uint64      `json:",omitempty"`
	Facts         *plan.Facts `json:",omitempty"`
	Watch, Forget []Address   `json:",omitempty"`
	// MoreToWatch is set while the addresses that a tenure starts with have not all been sent.
	MoreToWatch bool       `json:",omitempty"`
	Status      *Status    `json:",omitempty"`
	Revision    int64      `json:",omitempty"`
	Pairs       *pairBatch `json:",omitempty"`
}

type pairBatch struct {
	Request uint64
	Items   []status.Pair
	Last    bool
}

// down is a message from a controller.
type down struct {
	// Queue asks to own the host when nobody does, and Claim to own it now.
	Queue, Claim bool `json:",omitempty"`
	// Refusal is why the controller is about to hang up.
	Refusal string `json:",omitempty"`

	Tenure uint64 `json:",omitempty"`
	// Plan is left out if only its revision has changed.
	Plan     *plan.Host `json:",omitempty"`
	MaxPairs int        `json:",omitempty"`
	Answers  []answer   `json:",omitempty"`
	// Revision is set on the last message that it takes to bring the host to it.
	Revision int64  `json:",omitempty"`
	AskPairs uint64 `json:",omitempty"`
}
