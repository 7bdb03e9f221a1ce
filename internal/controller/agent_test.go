package controller_test

import (
	"cmp"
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
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// fakeAgent has the real client, and confirms whatever it is told without classifying anything.
type fakeAgent struct {
	*channel.Client
	stop   func()
	wakes  atomic.Int32
	orders atomic.Pointer[plan.Host]
	known  sync.Map
}

const fakePairs = 2500

// startFakeAgent starts hv1's agent, which tries to pass for another host wherever it can.
func startFakeAgent(r *rig, instance string, dial fakeswitch.Dialer, controllers ...*controllertest.Controller) *fakeAgent {
	options := channel.Options{Name: "hv1", Instance: instance, Dial: dial, Logger: slog.New(slog.DiscardHandler), Pairs: func() []status.Pair {
		pairs := make([]status.Pair, fakePairs)
		for i := range pairs {
			pairs[i] = status.Pair{Host: "another", Port: "tap0", Destination: fmt.Sprint(i), Class: policy.Small}
		}
		return pairs
	}}
	for _, c := range controllers {
		options.Targets = append(options.Targets, "tcp:"+c.Manager)
	}
	client, err := channel.NewClient(options)
	r.Check(err)
	a := &fakeAgent{Client: client}
	tap := enrolment.Port{Name: "tap0", Role: enrolment.Guest, Interfaces: []enrolment.Interface{{ID: "7", Name: "tap0", Number: 7}}}
	a.SetFacts(plan.Facts{Host: enrolment.Host{Name: "another", Bridges: []enrolment.Bridge{{Name: "br1", Enrolled: true, Ports: []enrolment.Port{tap}}}}})
	a.stop = r.Start(func(ctx context.Context) {
		var running sync.WaitGroup
		defer running.Wait()
		running.Go(func() { a.Run(ctx) })
		for {
			select {
			case <-ctx.Done():
				return
			case <-a.Changed():
				a.obey(a.Orders())
			}
		}
	})
	return a
}

func (a *fakeAgent) obey(orders channel.Orders) {
	a.wakes.Add(1)
	a.orders.Store(orders.Plan)
	for address, destination := range orders.Destinations {
		a.known.Store(address, destination.VM)
	}
	a.SetStatus(channel.Status{Revision: orders.Plan.Revision, Bridges: []status.Bridge{{Name: "br1", State: status.BridgeTagging}}})
}

func (a *fakeAgent) knows(address channel.Address, vm string) error {
	got, _ := a.known.Load(address)
	return equal[any]("the VM at "+address.Addr.String(), got, vm)
}

func confirms(r *rig, c *controllertest.Controller, revision int64) (host status.Host) {
	r.Eventually(func() error {
		host, _ = c.Published("hv1")
		return equal("applied revision", host.AppliedRevision, revision)
	})
	return host
}

// assigner is a placement that the test plays.
type assigner chan struct{}

func (a assigner) Join(context.Context, string) <-chan struct{} { return a }

const hv1Address = "198.51.100.1"

func TestAgentFollowsTheIntentForItsOwnHostAlone(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c := r.StartController("192.0.2.1", controller.Options{})
		r.Apply(r.Intent.WithOverrides(2, []policy.Override{{Name: "theirs", Hosts: []string{"another"}, Mode: policy.Observe}}))
		a := startFakeAgent(r, "one", r.Dialer(hv1Address), c)
		host := confirms(r, c, 2)
		r.Check(cmp.Or(equal("mode", host.Mode, policy.Enforce), equal("engine", host.Bridges[0].Engine, status.EngineEBPF), equal("hosts", len(c.Hosts()), 1)))

		confirms(r, c, r.Apply(r.Intent.WithOverrides(3, []policy.Override{{Name: "faster", VMs: []string{"tap0"}, Limits: policy.Limits{Rate: 20 * policy.Mbit}}})))
		r.Check(equal("rate", a.orders.Load().Bridges[0].Guests[0].Limits.Rate, 20*policy.Mbit))
		pairs := c.Pairs(t.Context(), "hv1")
		r.Check(equal("pairs", len(pairs), fakePairs))
		r.Check(equal("a pair's host", pairs[fakePairs-1].Host, "hv1"))
		r.Throughout(time.Minute, func() error { return equal("hosts while all is quiet", len(c.Hosts()), 1) })
	})
}

func TestOnlyRevisionsThatConcernAnAgentWakeIt(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		address := channel.Address{Addr: netip.MustParseAddr("192.0.2.5")}
		c := r.StartController("192.0.2.1", controller.Options{})
		a := startFakeAgent(r, "one", r.Dialer(hv1Address), c)
		confirms(r, c, 1)
		a.Watch(address)
		r.Eventually(func() error { return a.knows(address, "") })

		wakes := a.wakes.Load()
		confirms(r, c, r.Apply(r.Intent.WithVMs(2, []policy.VM{{ID: "elsewhere", Addresses: []netip.Addr{address.Addr.Next()}}}, nil)))
		r.Check(equal("wakes after a VM that the host never talks to", a.wakes.Load(), wakes))
		confirms(r, c, r.Apply(r.Intent.WithVMs(3, []policy.VM{{ID: "db", Addresses: []netip.Addr{address.Addr}}}, nil)))
		r.Check(a.knows(address, "db"))
	})
}

func TestAgentHasOneOwnerAtATime(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		assign := make(assigner, 1)
		first := r.StartController("192.0.2.1", controller.Options{})
		a := startFakeAgent(r, "one", r.Dialer(hv1Address), first, &controllertest.Controller{Manager: "192.0.2.2:6640"})
		addresses := make([]channel.Address, 5000)
		for i := range addresses {
			addresses[i].Addr = netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		}
		a.Watch(addresses...)
		confirms(r, first, 1)
		last := addresses[len(addresses)-1]
		second := r.StartController("192.0.2.2", controller.Options{Placement: assign})
		second.Apply(r.Intent.WithVMs(2, []policy.VM{{ID: "db", Addresses: []netip.Addr{last.Addr}}}, nil))
		owners := func(want string) func() error {
			return func() error { return equal("hosts of each", fmt.Sprint(len(first.Hosts()), len(second.Hosts())), want) }
		}
		r.Throughout(10*time.Second, owners("1 0"))

		assign <- struct{}{}
		confirms(r, second, 2)
		r.Check(cmp.Or(a.knows(last, "db"), owners("0 1")()))
		second.Stop()
		confirms(r, first, 1)
		r.Check(a.knows(last, ""))
	})
}

func TestSecondAgentOfOneNameIsTurnedAwayAndToldWhy(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c := r.StartController("192.0.2.1", controller.Options{})
		first := startFakeAgent(r, "one", r.Dialer(hv1Address), c)
		confirms(r, c, 1)
		second := startFakeAgent(r, "two", r.Dialer("198.51.100.2"), c)
		r.Eventually(func() error {
			errs, _ := second.Controllers()
			return cmp.Or(equal(fmt.Sprint("it knows why: ", errs), strings.Contains(fmt.Sprint(errs), "both called hv1"), true), equal("turned away", len(c.TurnedAway()), 1))
		})
		r.Check(cmp.Or(equal("remedy", c.TurnedAway()[0].Problem.Remedy, "restart smallfirst-host with --name=NAME"), equal("orders", second.orders.Load(), nil)))
		first.stop()
		r.Eventually(func() error { return equal("the second has orders", second.orders.Load() != nil, true) })
	})
}

func bridgesOf(host status.Host) (text string) {
	for _, b := range host.Bridges {
		text += fmt.Sprint(b.Name, " ", b.Engine, " ", b.State, "; ")
	}
	for _, p := range host.Problems {
		text += p.Code
	}
	return text
}

func TestHostWithADatabaseAndAnAgentHasOneStatus(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, _ := r.Tagging()
		shows := func(want string, revision int64) {
			r.Eventually(func() error {
				host, _ := c.Published("hv1")
				return cmp.Or(equal("status", bridgesOf(host), want), equal("revision", host.AppliedRevision, revision))
			})
		}
		a := startFakeAgent(r, "one", r.Dialer(hv1Address), c)
		const both = "br0 openflow tagging; br1 ebpf tagging; "
		shows(both, r.SetPolicy(func(p *policy.Policy) { p.Burst *= 2 }))

		// The database's word alone must not confirm a revision for the agent's bridge.
		a.stop()
		shows("br0 openflow tagging; br1 ebpf connecting; offline", 2)
		r.SetPolicy(func(p *policy.Policy) { p.Burst *= 2 })
		time.Sleep(time.Minute)
		shows("br0 openflow tagging; br1 ebpf connecting; offline", 2)
		startFakeAgent(r, "one", r.Dialer(hv1Address), c)
		shows(both, 3)
	})
}

func TestHostThatIsSplitBetweenControllersHasNoOwnerUntilOneTakesAll(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		assign := make(assigner, 1)
		first, second := r.StartController("192.0.2.1", controller.Options{Placement: assign}), r.StartController("192.0.2.2", controller.Options{})
		// The database reaches the first before the second, and the agent the other way round.
		h := r.AddHost("hv1", 1)
		h.Dial = slowTo(second, h.Dial)
		h.Connect(first.Manager, second.Manager)
		startFakeAgent(r, "one", slowTo(first, r.Dialer(hv1Address)), first, second)
		time.Sleep(10 * time.Second)
		r.Throughout(10*time.Second, func() error { return equal("owners", len(first.Hosts())+len(second.Hosts()), 0) })

		assign <- struct{}{}
		r.Check(cmp.Or(equal("status", bridgesOf(confirms(r, first, 1)), "br0 openflow tagging; br1 ebpf tagging; "), equal("the second's hosts", len(second.Hosts()), 0)))
	})
}

func slowTo(c *controllertest.Controller, dial fakeswitch.Dialer) fakeswitch.Dialer {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if address == c.Manager {
			time.Sleep(time.Second)
		}
		return dial(ctx, network, address)
	}
}
