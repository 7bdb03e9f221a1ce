// Package fleet makes several controllers act as one. Each runs a Node, which hands it the intent,
// holds its lease, tells it which hosts to take, publishes the state of those hosts, and answers
// for the whole fleet. Controllers speak only to etcd, never to each other. A lone controller on
// the embedded store is a fleet of one.
package fleet

import (
	"context"
	"crypto/rand"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

const beforeApplyTimeout = 3 * time.Second

// Local is this process's controller.
type Local interface {
	Apply(*policy.Intent)
	// Hosts and Host report on the hosts that it owns.
	Hosts() []status.Host
	Host(name string) (status.Host, bool)
	// TurnedAway lists the hosts that it does not let in. The caller may change the list.
	TurnedAway() []status.TurnedAway
	// Pairs reads a host's counters afresh, unless ctx has ended.
	Pairs(ctx context.Context, host string) []status.Pair
}

// Options configure a Node.
type Options struct {
	Store *store.Store
	// Name and Version are shown to operators.
	Name, Version string
	Logger        *slog.Logger
	// BeforeApply, if set, sees each intent before the hosts do. Its context ends after 3 s.
	BeforeApply func(ctx context.Context, next *policy.Intent)
	// LateSwitches, if set, fills that field of a rollout.
	LateSwitches func() []string
}

// Node is one controller's part in the fleet. It implements api.Fleet.
type Node struct {
	Options
	// id tells this run of the controller from all others, whatever their names.
	id    string
	local Local

	members *store.Table[member]
	// candidates has a row "ID/HOST" for each host that is connected to each controller.
	candidates *store.Table[struct{}]
	hosts      *store.Table[hostRecord]
	claims     *store.Table[string]
	questions  *store.Table[question]
	answers    *store.Table[[]byte]

	asking    chan struct{}
	publish   wake.Signal
	applied   atomic.Int64
	takeovers atomic.Uint64
	// publishFailures counts the rounds in which etcd did not take the state of our hosts.
	publishFailures atomic.Uint64
	// working counts the work that Own is running.
	working atomic.Int32

	mu      sync.Mutex
	session session
	joined  map[string]*joinedHost
	owned   map[string]status.Host
	// unpublished holds each host's newest record until etcd has it.
	unpublished map[string]*hostRecord
	// ownedChanged is closed and replaced when owned changes.
	ownedChanged chan struct{}
}

// New returns a Node. Its Join, OnHost and OnLeave go to the controller, and that to Attach.
func New(options Options) *Node {
	s := options.Store
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	return &Node{
		Options:      options,
		id:           rand.Text()[:12],
		members:      store.NewTable[member](s, "controllers"),
		candidates:   store.NewTable[struct{}](s, "candidates"),
		hosts:        store.NewTable[hostRecord](s, "hosts"),
		claims:       store.NewTable[string](s, "claims"),
		questions:    store.NewTable[question](s, "questions"),
		answers:      store.NewTable[[]byte](s, "answers"),
		asking:       make(chan struct{}, maxQuestions),
		publish:      wake.NewSignal(),
		joined:       map[string]*joinedHost{},
		owned:        map[string]status.Host{},
		unpublished:  map[string]*hostRecord{},
		ownedChanged: make(chan struct{}),
	}
}

// Attach gives the node its controller. It comes before Run, and before any request.
func (n *Node) Attach(local Local) { n.local = local }

// Run takes part in the fleet until ctx ends, and then leaves it.
func (n *Node) Run(ctx context.Context) {
	var workers sync.WaitGroup
	for _, work := range []func(context.Context){n.feedIntent, n.holdLease, n.publishHosts, n.placeHosts, n.answerQuestions} {
		workers.Go(func() { work(ctx) })
	}
	workers.Wait()
}

// feedIntent hands each new intent to the controller, skipping those that are already superseded.
func (n *Node) feedIntent(ctx context.Context) {
	for {
		changed := n.Store.IntentChanged()
		if intent := n.Store.Current(); intent != nil {
			if n.BeforeApply != nil {
				preparing, cancel := context.WithTimeout(ctx, beforeApplyTimeout)
				n.BeforeApply(preparing, intent)
				cancel()
			}
			n.local.Apply(intent)
			n.applied.Store(intent.Revision())
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// pause sleeps, and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
