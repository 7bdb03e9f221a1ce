// Package fleettest runs a real Node on a real embedded store, over a fake controller whose hosts a
// test makes up.
package fleettest

import (
	"context"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/fleet"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/policy"
)

// NewStore returns an empty store that closes when the test ends.
func NewStore(t testing.TB) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), store.Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// FakeController confirms each intent at once on every host whose bridges are all tagging.
type FakeController struct {
	Node *fleet.Node
	// Stop takes the node out of the fleet. The test's end does so too.
	Stop func()

	mu         sync.Mutex
	revision   int64
	hosts      map[string]status.Host
	pairs      map[string][]status.Pair
	turnedAway []status.TurnedAway
}

// Start joins a fake controller to the fleet on a store.
func Start(t testing.TB, s *store.Store, name string) *FakeController {
	c := &FakeController{
		Node:  fleet.New(fleet.Options{Store: s, Name: name, Version: "test"}),
		hosts: map[string]status.Host{}, pairs: map[string][]status.Pair{},
	}
	c.Node.Attach(c)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { c.Node.Run(ctx) })
	c.Stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(c.Stop)
	return c
}

// Own makes the controller the owner of a host with one bridge in the given state.
func (c *FakeController) Own(name string, state status.BridgeState, pairs ...status.Pair) {
	c.mu.Lock()
	defer c.mu.Unlock()
	bridge := status.Bridge{Name: "br0", State: state, Guests: []status.Guest{{Port: "tap0", VM: "vm"}}, Pairs: len(pairs)}
	host := status.Host{Name: name, Connected: true, Mode: policy.Enforce, AppliedRevision: c.hosts[name].AppliedRevision, Bridges: []status.Bridge{bridge}}
	if state == status.BridgeRefused {
		host.Problems = []status.HostProblem{{Code: "fake", Bridge: "br0", Message: "bridge br0 is made up to refuse", Remedy: "mend it"}}
	}
	c.pairs[name] = nil
	for _, pair := range pairs {
		pair.Host = name
		host.Traffic.SmallBytes += pair.Bytes
		c.pairs[name] = append(c.pairs[name], pair)
	}
	c.report(host)
}

// Edit changes what the controller reports of a host that it owns.
func (c *FakeController) Edit(name string, change func(*status.Host)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	host := c.hosts[name]
	host.Bridges = slices.Clone(host.Bridges)
	change(&host)
	c.report(host)
}

// TurnAway makes the controller refuse a host.
func (c *FakeController) TurnAway(name, address, why string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.turnedAway = append(c.turnedAway, status.TurnedAway{Name: name, Address: address, Time: time.Now(), Problem: status.HostProblem{Code: "fake", Message: why}})
}

// TurnedAway implements fleet.Local.
func (c *FakeController) TurnedAway() []status.TurnedAway {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.turnedAway)
}

// Lose disconnects a host.
func (c *FakeController) Lose(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.hosts, name)
	c.Node.OnLeave(name)
}

func (c *FakeController) report(host status.Host) {
	if host.Bridges[0].State == status.BridgeTagging {
		host.AppliedRevision = c.revision
	}
	c.hosts[host.Name] = host
	c.Node.OnHost(host)
}

// Apply implements fleet.Local.
func (c *FakeController) Apply(intent *policy.Intent) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.revision = intent.Revision()
	for _, host := range c.hosts {
		c.report(host)
	}
}

// Hosts implements fleet.Local.
func (c *FakeController) Hosts() []status.Host {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.hosts))
}

// Host implements fleet.Local.
func (c *FakeController) Host(name string) (status.Host, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	host, ok := c.hosts[name]
	return host, ok
}

// Pairs implements fleet.Local.
func (c *FakeController) Pairs(_ context.Context, host string) []status.Pair {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pairs[host]
}

// Eventually waits for a condition, with room for a loaded machine.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
