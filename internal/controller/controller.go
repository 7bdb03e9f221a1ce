// Package controller drives the hosts that dial in. For each host it follows the
// Open vSwitch database and keeps our rows in it; for each enrolled bridge a
// reconciler keeps the switch in step with a meter.Bridge. It stores nothing: what
// operators said comes from Apply, and the live state is read back from the switch.
package controller

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	defaultMaxHosts = 10_000
	// callTimeout bounds each request to a host.
	callTimeout = 15 * time.Second
)

// Placement spreads hosts over controllers. The host's own database lock decides who
// drives it, and passes on when the holder's connection ends; Placement only says
// when to take the lock from a holder that is still connected.
type Placement interface {
	// Join is called when a host connects, and ctx ends when it has gone. Each
	// signal makes this controller take the host.
	Join(ctx context.Context, host string) <-chan struct{}
}

// Options configure a Controller. Only Layout is required.
type Options struct {
	Layout meter.Layout
	// Advertise is the address, with or without a port, at which bridges reach the
	// OpenFlow listener. By default it is the one at which their host reached us.
	Advertise string
	// TLS, if set, is used on both listeners, and a host must show a certificate in its name.
	TLS       *tls.Config
	MaxHosts  int
	Logger    *slog.Logger
	Placement Placement
	// OnHost hears of each change to a host that we drive, counters aside, and OnLeave
	// that we drive it no longer. Neither may block.
	OnHost  func(api.Host)
	OnLeave func(name string)
}

// Stats count what the controller has done since it started.
type Stats struct {
	Events, Rechecks, FlowChanges, MeterChanges, Surveys, Repairs, OpenFlowErrors, RejectedPeers uint64
}

type counters struct {
	events, rechecks, flowChanges, meterChanges, surveys, repairs, openFlowErrors, rejectedPeers atomic.Uint64
}

// Controller is safe for concurrent use.
type Controller struct {
	options  Options
	intent   atomic.Pointer[policy.Intent]
	counters counters
	openflow net.Addr

	mu    sync.Mutex
	hosts map[string]*host
	// bridges lists those that wait for, or have, a connection, by datapath id. Hosts
	// choose that id, so it need not be unique.
	bridges map[uint64][]*bridge
}

// New checks the options.
func New(options Options) (*Controller, error) {
	if err := cmp.Or(options.Layout.Validate(), checkAdvertise(options.Advertise)); err != nil {
		return nil, err
	}
	options.MaxHosts = cmp.Or(options.MaxHosts, defaultMaxHosts)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	if options.OnHost == nil {
		options.OnHost = func(api.Host) {}
	}
	if options.OnLeave == nil {
		options.OnLeave = func(string) {}
	}
	return &Controller{options: options, hosts: map[string]*host{}, bridges: map[uint64][]*bridge{}}, nil
}

// Serve accepts hosts until ctx ends, and then closes the listeners. The hosts go on tagging.
func (c *Controller) Serve(ctx context.Context, ovsdb, openflow net.Listener) error {
	c.openflow = openflow.Addr()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.accept(ctx, ovsdb, "OVSDB", c.greetHost) })
	group.Go(func() error { return c.accept(ctx, openflow, "OpenFlow", c.greetBridge) })
	return group.Wait()
}

// Apply makes every host follow intent. No host is touched before the first call.
func (c *Controller) Apply(intent *policy.Intent) {
	c.intent.Store(intent)
	for _, h := range c.connected() {
		h.replan.raise()
	}
}

func (c *Controller) connected() []*host {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.hosts))
}

func (c *Controller) host(name string) *host {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hosts[name]
}

// Hosts describes the hosts that this controller drives, by name.
func (c *Controller) Hosts() (hosts []api.Host) {
	for _, h := range c.connected() {
		if status, driven := h.status(); driven {
			hosts = append(hosts, status)
		}
	}
	slices.SortFunc(hosts, func(a, b api.Host) int { return cmp.Compare(a.Name, b.Name) })
	return hosts
}

// Host describes a host, if this controller drives it.
func (c *Controller) Host(name string) (api.Host, bool) {
	if h := c.host(name); h != nil {
		return h.status()
	}
	return api.Host{}, false
}

// Pairs lists a host's pairs. Their counters are read afresh unless ctx has ended.
func (c *Controller) Pairs(ctx context.Context, host string) (pairs []api.Pair) {
	if h := c.host(host); h != nil {
		for _, b := range h.reconcilers() {
			pairs = append(pairs, b.pairs(ctx)...)
		}
	}
	return pairs
}

// Stats reads the counters.
func (c *Controller) Stats() Stats {
	n := &c.counters
	return Stats{
		Events: n.events.Load(), Rechecks: n.rechecks.Load(), FlowChanges: n.flowChanges.Load(),
		MeterChanges: n.meterChanges.Load(), Surveys: n.surveys.Load(), Repairs: n.repairs.Load(),
		OpenFlowErrors: n.openFlowErrors.Load(), RejectedPeers: n.rejectedPeers.Load(),
	}
}

// signal wakes a loop. Raising it never blocks, and several raises may count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// backoff doubles from first with each failure, up to limit.
func backoff(failures int, first, limit time.Duration) time.Duration {
	return min(first<<min(max(failures-1, 0), 16), limit)
}

// TurnedAway lists the hosts that keep dialling and are not let in.
func (c *Controller) TurnedAway() []api.TurnedAway { return nil }
