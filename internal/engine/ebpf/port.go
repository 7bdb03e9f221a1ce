package ebpf

import (
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
)

// This many repairs within that time are a fight.
const fightRepairs, fightWindow = 5, time.Minute

// overflowMemory is how long a guest counts as overflowed after a packet found no room for its pair.
const overflowMemory = 5 * time.Second

// unparsedMemory is how long a frame that could not be parsed stays a problem.
const unparsedMemory = 15 * time.Second

// port is one guest of the plan.
type port struct {
	index  int
	bridge string
	guest  plan.Guest
	// program is nil until it has been attached, and has config unless there is an err.
	program Program
	config  datapath.Config
	err     error
	repairs []time.Time

	counters     datapath.Counters
	overflowedAt time.Time
	unparsedAt   time.Time

	// addresses are those of the live pairs at readAt, sorted.
	addresses      []netip.Addr
	largePairs     int
	readAt         time.Time
	countersAtRead datapath.Counters
	// queued is set while the port is among the engine's unread.
	queued bool

	// groups are the addresses that share a bucket, by VM.
	groups   map[string][]netip.Addr
	groupErr error
	// inherited is set while the program has an earlier process's groups, which we cannot read. They stay
	// until the controller has answered for the addresses that the program then had, which are the awaited.
	inherited bool
	awaited   []netip.Addr
}

func (p *port) awaitsAdoption() bool { return p.inherited && p.program == nil && p.err == nil }

func (p *port) count(now time.Time) {
	if p.program == nil {
		return
	}
	// Counters that cannot be read stay as they were.
	if counters, err := p.program.Counters(); err == nil {
		if counters.Overflowed > p.counters.Overflowed {
			p.overflowedAt = now
		}
		if counters.Unparsed > p.counters.Unparsed {
			p.unparsedAt = now
		}
		p.counters = counters
	}
}

func (p *port) noteRepair(now time.Time) {
	p.repairs = append(p.repairs[max(0, len(p.repairs)-fightRepairs+1):], now)
}

func (p *port) fights(now time.Time) bool {
	return len(p.repairs) == fightRepairs && now.Sub(p.repairs[0]) < fightWindow
}

func add(total *status.Traffic, c datapath.Counters) {
	total.SmallPackets += c.SmallPackets
	total.SmallBytes += c.SmallBytes
	total.LargePackets += c.LargePackets
	total.LargeBytes += c.LargeBytes
}
