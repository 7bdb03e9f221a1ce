package fleet_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/fleet/fleettest"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

func twoControllers(t *testing.T) (a, b *fleettest.FakeController) {
	t.Parallel()
	s := fleettest.NewStore(t)
	a, b = fleettest.Start(t, s, "a"), fleettest.Start(t, s, "b")
	fleettest.Eventually(t, "the controllers see each other", func() bool {
		return len(a.Node.Summary(t.Context()).Controllers)+len(b.Node.Summary(t.Context()).Controllers) == 4
	})
	return a, b
}

func awaitStates(t *testing.T, c *fleettest.FakeController, want string) {
	t.Helper()
	fleettest.Eventually(t, "the rollout is "+want, func() bool {
		var states []string
		for _, host := range c.Node.Rollout(1).Hosts {
			states = append(states, host.Name+":"+string(host.State))
		}
		return strings.Join(states, " ") == want
	})
}

func TestAnyControllerPagesThroughAllPairs(t *testing.T) {
	a, b := twoControllers(t)
	var want []string
	for h, owner := range []*fleettest.FakeController{a, b, b, a} {
		var pairs []status.Pair
		for p := range 5 {
			pairs = append(pairs, status.Pair{Source: "vm", Destination: fmt.Sprint(p), Class: policy.Small, Bytes: uint64(10*p + h)})
			want = append(want, fmt.Sprint("h", h, ">", p))
		}
		slices.Reverse(pairs)
		owner.Own(fmt.Sprint("h", h), status.BridgeTagging, pairs...)
	}
	awaitStates(t, a, "h0:confirmed h1:confirmed h2:confirmed h3:confirmed")

	list := func(query status.PairQuery) (names []string) {
		for {
			page, err := a.Node.Pairs(t.Context(), query)
			if err != nil || page.Warnings != nil || len(page.Items) > query.Limit {
				t.Fatal(page, err)
			}
			for _, pair := range page.Items {
				names = append(names, pair.Host+">"+pair.Destination)
			}
			if query.After = page.Next; page.Next == "" {
				return names
			}
		}
	}
	for query, want := range map[status.PairQuery][]string{
		{Limit: 3}:                      want,
		{Limit: 20}:                     want,
		{Limit: 2, Host: "h1"}:          want[5:10],
		{Limit: 3, VM: "2"}:             {"h0>2", "h1>2", "h2>2", "h3>2"},
		{Limit: 3, Heaviest: true}:      {"h3>4", "h2>4", "h1>4"},
		{Limit: 3, Class: policy.Large}: nil,
	} {
		if got := list(query); !slices.Equal(got, want) {
			t.Errorf("%+v: %v, want %v", query, got, want)
		}
	}
	if host, err := a.Node.Host(t.Context(), "h1"); err != nil || host.Controller != "b" || len(host.Bridges[0].Guests) != 1 || host.Traffic.SmallBytes != 105 {
		t.Errorf("another controller's host: %+v, %v", host, err)
	}
	if summary := a.Node.Summary(t.Context()); summary.Pairs != 20 || summary.Controllers[1].Hosts != 2 {
		t.Errorf("%+v", summary)
	}
}

func TestAnAnswerTooLargeForEtcdShortensThePage(t *testing.T) {
	a, b := twoControllers(t)
	pairs := make([]status.Pair, 40)
	for i := range pairs {
		var incompressible strings.Builder
		for range 1500 {
			incompressible.WriteString(rand.Text())
		}
		pairs[i] = status.Pair{Destination: fmt.Sprintf("%02d", i), Source: incompressible.String()}
	}
	b.Own("h0", status.BridgeTagging, pairs...)
	a.Own("h1", status.BridgeTagging, status.Pair{})
	awaitStates(t, a, "h0:confirmed h1:confirmed")
	page, err := a.Node.Pairs(t.Context(), status.PairQuery{Limit: 100})
	if err != nil || len(page.Items) != 20 || page.Next == "" {
		t.Errorf("%d pairs, next %q, warnings %v, %v", len(page.Items), page.Next, page.Warnings, err)
	}
}

func TestHostsAreRememberedUntilForgotten(t *testing.T) {
	a, b := twoControllers(t)
	b.Own("h", status.BridgeRefused)
	awaitStates(t, a, "h:failing")
	if err := a.Node.ForgetHost(t.Context(), "h"); !errors.Is(err, status.ErrConflict) {
		t.Errorf("forgetting a connected host: %v", err)
	}
	b.Own("h", status.BridgeTagging)
	if rollout := a.Node.AwaitRollout(t.Context(), 1); rollout.Confirmed != 1 {
		t.Errorf("%+v", rollout)
	}
	b.Stop()
	awaitStates(t, a, "h:offline")
	if err := a.Node.ForgetHost(t.Context(), "h"); err != nil {
		t.Fatal(err)
	}
	awaitStates(t, a, "")
}

func TestAHostBetweenOwnersHoldsARolloutUp(t *testing.T) {
	a, b := twoControllers(t)
	a.Own("h", status.BridgeTagging)
	awaitStates(t, b, "h:confirmed")
	b.Node.Join(t.Context(), "h")
	a.Lose("h")
	awaitStates(t, a, "h:pending")
	b.Own("h", status.BridgeTagging)
	awaitStates(t, a, "h:confirmed")
}

func TestEachHostIsTakenByOneController(t *testing.T) {
	a, b := twoControllers(t)
	const hosts = 40
	var mu sync.Mutex
	owners := map[string]*fleettest.FakeController{}
	var takers sync.WaitGroup
	defer takers.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for i := range hosts {
		for _, c := range []*fleettest.FakeController{a, b} {
			name := fmt.Sprint("h", i)
			steal := c.Node.Join(ctx, name)
			takers.Go(func() {
				for ctx.Err() == nil {
					select {
					case <-steal:
						mu.Lock()
						if last := owners[name]; last != nil {
							last.Lose(name)
						}
						owners[name] = c
						c.Own(name, status.BridgeTagging)
						mu.Unlock()
					case <-ctx.Done():
					}
				}
			})
		}
	}
	fleettest.Eventually(t, "the hosts are shared out", func() bool {
		inA, inB := len(a.Hosts()), len(b.Hosts())
		return inA+inB == hosts && min(inA, inB) > 3
	})
	a.Stop()
	fleettest.Eventually(t, "the survivor has them all", func() bool { return len(b.Hosts()) == hosts })
}

func TestOwnRunsWorkInOnePlaceAtATime(t *testing.T) {
	a, b := twoControllers(t)
	var running atomic.Int32
	var owning sync.WaitGroup
	defer owning.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	started := make(chan *fleettest.FakeController, 16)
	for _, c := range []*fleettest.FakeController{a, b} {
		owning.Go(func() {
			c.Node.Own(ctx, "switch", func(ctx context.Context) {
				if running.Add(1) > 1 {
					t.Error("two controllers work at once")
				}
				started <- c
				<-ctx.Done()
				time.Sleep(500 * time.Millisecond) // work that is slow to stop, as a call to a switch is
				running.Add(-1)
			})
		})
	}
	first := <-started
	first.Stop()
	fleettest.Eventually(t, "the other takes over", func() bool { return len(started) > 0 && <-started != first })
}
