// Package controller drives the hosts that dial in. It admits each one, settles with other
// controllers who owns it, and has an engine follow the plan for it. It stores nothing: what
// operators said comes from Apply, and the live state is read back from the host.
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

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/openflow"
	"github.com/smallfirst/smallfirst/internal/status"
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
	OnHost  func(status.Host)
	OnLeave func(name string)
}

// Stats count what the controller has done since it started.
type Stats struct {
	openflow.Stats
	RejectedPeers uint64
}

// Controller is safe for concurrent use.
type Controller struct {
	options       Options
	intent        atomic.Pointer[policy.Intent]
	openflow      *openflow.Service
	agents        *channel.Server
	openflowAddr  net.Addr
	turnedAway    turnedAway
	rejectedPeers atomic.Uint64

	mu    sync.Mutex
	sites map[string]*site
}

// New checks the options.
func New(options Options) (*Controller, error) {
	// The advertised address may lie on another of the host's networks.
	service, err := openflow.NewService(options.Layout, options.Advertise != "")
	if err := cmp.Or(err, checkAdvertise(options.Advertise)); err != nil {
		return nil, err
	}
	options.MaxHosts = cmp.Or(options.MaxHosts, defaultMaxHosts)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	if options.OnHost == nil {
		options.OnHost = func(status.Host) {}
	}
	if options.OnLeave == nil {
		options.OnLeave = func(string) {}
	}
	c := &Controller{options: options, openflow: service, sites: map[string]*site{}}
	c.turnedAway.hosts, c.turnedAway.onChange = map[visitor]*rejection{}, c.republish
	return c, nil
}

func (c *Controller) republish(name string) {
	if s := c.site(name); s != nil {
		s.publish()
	}
}

// Serve accepts hosts' databases, agents and bridges until ctx ends, and then closes the listeners. The hosts go on tagging.
func (c *Controller) Serve(ctx context.Context, ovsdb, openflow net.Listener) error {
	c.openflowAddr = openflow.Addr()
	defer c.turnedAway.forget(func(visitor, *rejection) bool { return true })
	c.agents = channel.NewServer(c.options.Layout.MaxPairsPerSource)
	defer c.agents.Close()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.accept(ctx, ovsdb, protocolOVSDB, c.greetHost) })
	group.Go(func() error { return c.accept(ctx, openflow, protocolOpenFlow, c.greetBridge) })
	return group.Wait()
}

// Apply makes every host follow intent. No host is touched before the first call.
func (c *Controller) Apply(intent *policy.Intent) {
	c.intent.Store(intent)
	for _, s := range c.connected() {
		for _, slot := range s.snapshot() {
			if slot.connection != nil {
				slot.connection.intentChanged()
			}
		}
	}
}

func (c *Controller) connected() []*site {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.sites))
}

func (c *Controller) site(name string) *site {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sites[name]
}

// Hosts describes the hosts that this controller drives, by name.
func (c *Controller) Hosts() (hosts []status.Host) {
	for _, s := range c.connected() {
		if described, driven := s.status(); driven {
			hosts = append(hosts, described)
		}
	}
	slices.SortFunc(hosts, func(a, b status.Host) int { return cmp.Compare(a.Name, b.Name) })
	return hosts
}

// Host describes a host, if this controller drives it.
func (c *Controller) Host(name string) (status.Host, bool) {
	if s := c.site(name); s != nil {
		return s.status()
	}
	return status.Host{}, false
}

// Pairs lists a host's pairs. Their counters are read afresh unless ctx has ended.
func (c *Controller) Pairs(ctx context.Context, host string) []status.Pair {
	if s := c.site(host); s != nil {
		return s.pairs(ctx)
	}
	return nil
}

// TurnedAway lists the hosts that keep dialling and are not let in.
func (c *Controller) TurnedAway() []status.TurnedAway { return c.turnedAway.list() }

// Stats reads the counters.
func (c *Controller) Stats() Stats { return Stats{c.openflow.Stats(), c.rejectedPeers.Load()} }
