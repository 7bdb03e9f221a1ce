package controller

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
)

const (
	// redialMemory outlasts the longest pause between a host's attempts.
	redialMemory = 20 * time.Second
	// maxTurnedAway and maxCause bound what strangers can make us keep.
	maxTurnedAway, maxCause = 1000, 500
)

// turnedAway remembers why hosts were not let in, until they are or have stopped trying.
type turnedAway struct {
	// onChange is told the name, if any, of a host that was noted or forgotten.
	onChange func(name string)

	mu    sync.Mutex
	hosts map[visitor]*rejection
}

type visitor struct {
	name    string
	address netip.Addr
}

type rejection struct {
	status.TurnedAway
	expiry *time.Timer
}

func (t *turnedAway) note(name string, address netip.Addr, cause status.HostProblem, memory time.Duration) {
	defer t.onChange(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	key := visitor{name, address}
	if earlier := t.hosts[key]; earlier != nil {
		earlier.expiry.Stop()
	} else if len(t.hosts) >= maxTurnedAway {
		return
	}
	if len(cause.Message) > maxCause {
		cause.Message = string([]rune(cause.Message[:maxCause]))
	}
	r := &rejection{TurnedAway: status.TurnedAway{Name: name, Address: address.String(), Time: time.Now(), Problem: cause}}
	r.expiry = time.AfterFunc(memory, func() { t.forget(func(_ visitor, other *rejection) bool { return other == r }) })
	t.hosts[key] = r
}

// letIn forgets an address from which a host has now been let in, perhaps under another name.
func (t *turnedAway) letIn(address netip.Addr) {
	t.forget(func(v visitor, _ *rejection) bool { return v.address == address })
}

func (t *turnedAway) forget(matches func(visitor, *rejection) bool) {
	var names []string
	t.mu.Lock()
	maps.DeleteFunc(t.hosts, func(v visitor, r *rejection) bool {
		if !matches(v, r) {
			return false
		}
		r.expiry.Stop()
		names = append(names, v.name)
		return true
	})
	t.mu.Unlock()
	for _, name := range names {
		t.onChange(name)
	}
}

func (t *turnedAway) list() (hosts []status.TurnedAway) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.hosts {
		hosts = append(hosts, r.TurnedAway)
	}
	slices.SortFunc(hosts, func(a, b status.TurnedAway) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address))
	})
	return hosts
}

// duplicatesOf are the problems of a host whose name others have tried to take.
func (t *turnedAway) duplicatesOf(name string) (problems []status.HostProblem) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for v, r := range t.hosts {
		if v.name == name && r.Problem.Code == "duplicate_name" {
			problems = append(problems, r.Problem)
		}
	}
	slices.SortFunc(problems, func(a, b status.HostProblem) int { return cmp.Compare(a.Message, b.Message) })
	return problems
}
