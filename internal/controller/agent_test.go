package controller_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/policy"
)

// loopbackController is a real controller on a loopback port, whose placement the test plays.
type loopbackController struct {
	*controller.Controller
	address string
	assign  chan struct{}
	stop    func()
}

func (c *loopbackController) Join(context.Context, string) <-chan struct{} { return c.assign }

func inBackground(t *testing.T, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func startOnLoopback(t *testing.T, intent *policy.Intent) *loopbackController {
	var listeners [2]net.Listener
	var err error
	for i := range listeners {
		if listeners[i], err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			t.Fatal(err)
		}
	}
	c := &loopbackController{address: listeners[0].Addr().String(), assign: make(chan struct{}, 1)}
	if c.Controller, err = controller.New(controller.Options{Layout: meter.DefaultLayout(), Logger: slog.New(slog.DiscardHandler), Placement: c}); err != nil {
		t.Fatal(err)
	}
	c.Apply(intent)
	c.stop = inBackground(t, func(ctx context.Context) { _ = c.Serve(ctx, listeners[0], listeners[1]) })
	return c
}

// fakeAgent has the real client, and confirms whatever it is told without classifying anything.
type fakeAgent struct {
	*channel.Client
	stop   func()
	wakes  atomic.Int32
	orders atomic.Pointer[plan.Host]
	known  sync.Map
}

func startFakeAgent(t *testing.T, name, instance string, controllers ...*loopbackController) *fakeAgent {
	options := channel.Options{Name: name, Instance: instance, Logger: slog.New(slog.DiscardHandler), Pairs: func() []status.Pair {
		pairs := make([]status.Pair, 2500)
		for i := range pairs {
			pairs[i] = status.Pair{Host: "another", Port: "tap0", Destination: fmt.Sprint(i), Class: policy.Small}
		}
		return pairs
	}}
	for _, c := range controllers {
		options.Targets = append(options.Targets, "tcp:"+c.address)
	}
	client, err := channel.NewClient(options)
	if err != nil {
		t.Fatal(err)
	}
	a := &fakeAgent{Client: client}
	tap := enrolment.Port{Name: "tap0", Role: enrolment.Guest, Interfaces: []enrolment.Interface{{ID: "7", Name: "tap0", Number: 7}}}
	a.SetFacts(plan.Facts{Host: enrolment.Host{Name: "another", Bridges: []enrolment.Bridge{{Name: "br-int", Enrolled: true, Ports: []enrolment.Port{tap}}}}})
	a.stop = inBackground(t, func(ctx context.Context) {
		var running sync.WaitGroup
		defer running.Wait()
		running.Go(func() { a.Run(ctx) })
		for {
			select {
			case <-ctx.Done():
				return
			case <-a.Changed():
			}
			orders := a.Orders()
			a.wakes.Add(1)
			a.orders.Store(orders.Plan)
			for address, destination := range orders.Destinations {
				a.known.Store(address, destination.VM)
			}
			a.SetStatus(channel.Status{Revision: orders.Plan.Revision, Bridges: []status.Bridge{{Name: "br-int", State: status.BridgeTagging}}})
		}
	})
	return a
}

func waitUntil(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func (c *loopbackController) awaitRevision(t *testing.T, name string, revision int64) (host status.Host) {
	t.Helper()
	waitUntil(t, fmt.Sprint(name, " confirms revision ", revision), func() bool {
		host, _ = c.Host(name)
		return host.AppliedRevision == revision
	})
	return host
}

func firstIntent() *policy.Intent { return policy.NewIntent(1, policy.Default(), nil, nil) }

func TestAgentFollowsTheIntentForItsOwnHostAlone(t *testing.T) {
	rate := 20 * policy.Mbit
	intent := firstIntent().WithOverrides(2, []policy.Override{{Name: "theirs", Hosts: []string{"another"}, Mode: policy.Observe}})
	c := startOnLoopback(t, intent)
	a := startFakeAgent(t, "hv1", "one", c)
	host := c.awaitRevision(t, "hv1", 2)
	if host.Mode != policy.Enforce || host.Bridges[0].Engine != status.EngineEBPF || len(c.Hosts()) != 1 {
		t.Errorf("the hosts are %+v", c.Hosts())
	}

	c.Apply(intent.WithOverrides(3, []policy.Override{{Name: "faster", VMs: []string{"tap0"}, Limits: policy.Limits{Rate: rate}}}))
	c.awaitRevision(t, "hv1", 3)
	if got := a.orders.Load().Bridges[0].Guests[0].Limits.Rate; got != rate {
		t.Errorf("revision 3 was confirmed with the rate %v", got)
	}
	if pairs := c.Pairs(t.Context(), "hv1"); len(pairs) != 2500 || pairs[2499].Host != "hv1" {
		t.Errorf("got %d pairs", len(pairs))
	}
}

func TestOnlyRevisionsThatConcernAnAgentWakeIt(t *testing.T) {
	address := channel.Address{Addr: netip.MustParseAddr("192.0.2.5")}
	intent := firstIntent()
	c := startOnLoopback(t, intent)
	a := startFakeAgent(t, "hv1", "one", c)
	c.awaitRevision(t, "hv1", 1)
	a.Watch(address)
	waitUntil(t, "the address is answered", func() bool { _, answered := a.known.Load(address); return answered })

	wakes := a.wakes.Load()
	intent = intent.WithVMs(2, []policy.VM{{ID: "elsewhere", Addresses: []netip.Addr{address.Addr.Next()}}}, nil)
	c.Apply(intent)
	if c.awaitRevision(t, "hv1", 2); a.wakes.Load() != wakes {
		t.Error("a VM that the host never talks to woke its agent")
	}
	c.Apply(intent.WithVMs(3, []policy.VM{{ID: "db", Addresses: []netip.Addr{address.Addr}}}, nil))
	c.awaitRevision(t, "hv1", 3)
	if vm, _ := a.known.Load(address); vm != "db" {
		t.Errorf("revision 3 was confirmed while the address led to %q", vm)
	}
}

func TestAgentHasOneOwnerAtATime(t *testing.T) {
	controllers := []*loopbackController{startOnLoopback(t, firstIntent()), startOnLoopback(t, firstIntent())}
	a := startFakeAgent(t, "hv1", "one", controllers...)
	addresses := make([]channel.Address, 5000)
	for i := range addresses {
		addresses[i].Addr = netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
	}
	a.Watch(addresses...)
	owns := func(i int) bool { _, driven := controllers[i].Host("hv1"); return driven }
	waitUntil(t, "one of them owns it", func() bool { return owns(0) != owns(1) })
	first := 0
	if owns(1) {
		first = 1
	}
	owner, other := controllers[first], controllers[1-first]
	last := addresses[len(addresses)-1]
	other.Apply(firstIntent().WithVMs(2, []policy.VM{{ID: "db", Addresses: []netip.Addr{last.Addr}}}, nil))
	waitUntil(t, "both are connected", func() bool {
		errs, _ := a.Controllers()
		return errs["tcp:"+owner.address] == nil && errs["tcp:"+other.address] == nil
	})

	other.assign <- struct{}{}
	other.awaitRevision(t, "hv1", 2)
	if vm, _ := a.known.Load(last); vm != "db" {
		t.Errorf("the new owner's revision was confirmed while the address led to %q", vm)
	}
	waitUntil(t, "the first has let go", func() bool { return !owns(first) })
	other.stop()
	owner.awaitRevision(t, "hv1", 1)
}

func TestSecondAgentOfOneNameIsTurnedAwayAndToldWhy(t *testing.T) {
	c := startOnLoopback(t, firstIntent())
	first := startFakeAgent(t, "hv1", "one", c)
	c.awaitRevision(t, "hv1", 1)
	second := startFakeAgent(t, "hv1", "two", c)
	waitUntil(t, "it has been told", func() bool {
		errs, _ := second.Controllers()
		return strings.Contains(fmt.Sprint(errs), "both called hv1") && len(c.TurnedAway()) == 1
	})
	if remedy := c.TurnedAway()[0].Problem.Remedy; !strings.Contains(remedy, "--name") || second.orders.Load() != nil {
		t.Errorf("its remedy is %q, and its orders %+v", remedy, second.orders.Load())
	}
	first.stop()
	waitUntil(t, "the second has its turn", func() bool { return second.orders.Load() != nil })
}
