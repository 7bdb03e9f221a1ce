package channel

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"reflect"
	"slices"
	"sync"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// Options configure a Client.
type Options struct {
	// Targets are the controllers, as ovs-vsctl set-manager spells them.
	Targets []string
	// TLS is called for each connection to an ssl: target.
	TLS                     func() (*tls.Config, error)
	Name, Instance, Version string
	// Pairs answers a controller's request, from a goroutine of the client's.
	Pairs  func() []status.Pair
	Logger *slog.Logger
	// Dial, unless nil, opens connections in place of the network.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Orders are what the owning controller has said.
type Orders struct {
	// Plan is nil until a controller has spoken. It is the same pointer while nothing has changed.
	Plan *plan.Host
	// MaxPairs is the most pairs that one guest may have.
	MaxPairs int
	// Destinations has the watched addresses whose answer has come, or may have changed, since
	// the last call of Orders. An address that the inventory does not know has the zero value.
	Destinations map[Address]plan.Destination
}

// Client is an agent's end of its streams. It is safe for concurrent use, and no method but Run blocks.
type Client struct {
	options Options
	links   []*link
	changed wake.Signal

	mu sync.Mutex
	// queue has the links that have asked to own the host. The first does.
	queue  []*link
	tenure uint64
	facts  *plan.Facts
	status *Status
	// watched is true for an address that the owner has been told of.
	watched        map[Address]bool
	unsent, forget map[Address]bool
	orders         Orders
	// staged is a plan whose revision's last message has yet to come, and pending is set
	// if anything of that revision has changed the orders.
	staged  *plan.Host
	pending bool
	// revision is the owner's newest. It is ahead of the plan's while revisions change nothing here.
	revision int64
}

// NewClient checks the targets.
func NewClient(options Options) (*Client, error) {
	c := &Client{options: options, changed: wake.NewSignal(), watched: map[Address]bool{}, unsent: map[Address]bool{}, forget: map[Address]bool{}}
	for _, text := range slices.Compact(slices.Sorted(slices.Values(options.Targets))) {
		target, err := parseTarget(text)
		if err != nil {
			return nil, err
		}
		c.links = append(c.links, &link{client: c, target: target, due: wake.NewSignal()})
	}
	return c, nil
}

// Run keeps dialling every controller until ctx ends.
func (c *Client) Run(ctx context.Context) {
	var links sync.WaitGroup
	for _, l := range c.links {
		links.Go(func() { l.run(ctx) })
	}
	links.Wait()
}

// Changed is raised when Orders has something new.
func (c *Client) Changed() <-chan struct{} { return c.changed }

// Orders also takes the destinations that have come.
func (c *Client) Orders() Orders {
	c.mu.Lock()
	defer c.mu.Unlock()
	orders := c.orders
	c.orders.Destinations = nil
	return orders
}

// Controllers tells, by target, why each is not connected, or nil if it is; and which owns the host.
func (c *Client) Controllers() (errs map[string]error, owner string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	errs = map[string]error{}
	for _, l := range c.links {
		errs[l.target.text] = l.err
	}
	if len(c.queue) > 0 {
		owner = c.queue[0].target.text
	}
	return errs, owner
}

// SetFacts says what ports the host has. No controller plans before the first call.
func (c *Client) SetFacts(facts plan.Facts) {
	c.update(func() {
		if c.facts == nil || !reflect.DeepEqual(*c.facts, facts) {
			c.facts = &facts
		}
	})
}

// SetStatus says how the host is doing. A status that has not changed is not sent again.
func (c *Client) SetStatus(s Status) {
	c.update(func() {
		if c.status == nil || !reflect.DeepEqual(*c.status, s) {
			c.status = &s
		}
	})
}

// Watch asks which VM is at each address, now and whenever that changes. Beyond
// 131,072 addresses no more are asked for.
func (c *Client) Watch(addresses ...Address) {
	c.update(func() {
		for _, a := range addresses {
			if _, known := c.watched[a]; !known && len(c.watched) < maxAddresses {
				c.watched[a], c.unsent[a] = false, true
			}
		}
	})
}

// Forget undoes Watch.
func (c *Client) Forget(addresses ...Address) {
	c.update(func() {
		for _, a := range addresses {
			if c.watched[a] {
				c.forget[a] = true
			}
			delete(c.watched, a)
			delete(c.unsent, a)
			delete(c.orders.Destinations, a)
		}
	})
}

func (c *Client) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if change(); len(c.queue) > 0 {
		c.queue[0].due.Raise()
	}
}

// reorder changes the queue, and starts a new tenure if that changes the owner.
func (c *Client) reorder(change func(queue []*link) []*link) {
	before := slices.Clone(c.queue[:min(1, len(c.queue))])
	c.queue = change(c.queue)
	if !slices.Equal(before, c.queue[:min(1, len(c.queue))]) {
		c.tenure++
		c.staged, c.revision, c.forget = nil, 0, map[Address]bool{}
		for a := range c.watched {
			c.watched[a], c.unsent[a] = false, true
		}
	}
	for _, l := range c.links {
		l.due.Raise()
	}
}

func without(queue []*link, l *link) []*link {
	return slices.DeleteFunc(queue, func(other *link) bool { return other == l })
}

func (c *Client) receive(l *link, m down) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case m.Claim:
		c.reorder(func(queue []*link) []*link { return slices.Insert(without(queue, l), 0, l) })
	case m.Queue && !slices.Contains(c.queue, l):
		c.reorder(func(queue []*link) []*link { return append(queue, l) })
	}
	if len(c.queue) == 0 || c.queue[0] != l || m.Tenure != c.tenure {
		return
	}
	if m.Plan != nil {
		c.staged, c.orders.MaxPairs, c.pending = m.Plan, m.MaxPairs, true
	}
	for _, a := range m.Answers {
		if _, watched := c.watched[a.Address]; watched {
			if c.orders.Destinations == nil {
				c.orders.Destinations = map[Address]plan.Destination{}
			}
			c.orders.Destinations[a.Address], c.pending = a.Destination, true
		}
	}
	if m.Revision != 0 {
		c.commit(m.Revision)
		l.due.Raise()
	}
}

// commit wakes the agent only if the revision has changed something for it.
func (c *Client) commit(revision int64) {
	if c.staged == nil && c.pending && c.orders.Plan != nil && revision != c.revision {
		c.staged = new(*c.orders.Plan)
	}
	if c.staged != nil {
		c.staged.Revision = revision
		c.orders.Plan, c.staged = c.staged, nil
	}
	if c.revision = revision; c.pending {
		c.pending = false
		c.changed.Raise()
	}
}

// confirmed is the newest revision that the agent's status stands for.
func (c *Client) confirmed() int64 {
	switch {
	case c.status == nil || c.revision == 0:
		return 0
	case c.orders.Plan != nil && c.status.Revision == c.orders.Plan.Revision:
		return c.revision
	}
	return c.status.Revision
}

// told is what one controller has heard.
type told struct {
	queued   bool
	tenure   uint64
	facts    *plan.Facts
	status   *Status
	revision int64
}

// next makes the message that brings a controller up to date, and tells whether it holds any news.
func (c *Client) next(l *link, was *told) (m up, news bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m.Queued = slices.Contains(c.queue, l)
	if m.Queued && c.queue[0] == l {
		m.Tenure = c.tenure
	}
	if news = m.Queued != was.queued || m.Tenure != was.tenure; news {
		*was = told{queued: m.Queued, tenure: m.Tenure}
	}
	if m.Tenure == 0 {
		return m, news
	}
	m.Revision = c.confirmed()
	m.Forget = takeBatch(c.forget)
	if len(c.forget) == 0 {
		// Only now, because an address may be in both.
		m.Watch = takeBatch(c.unsent)
	}
	for _, a := range m.Watch {
		c.watched[a] = true
	}
	if m.MoreToWatch = len(c.unsent)+len(c.forget) > 0; m.MoreToWatch {
		l.due.Raise()
	}
	switch {
	case c.facts != was.facts:
		m.Facts, was.facts = c.facts, c.facts
		if c.status != was.status {
			// The two together could pass the size of a message.
			m.Revision = was.revision
			l.due.Raise()
		}
	case c.status != was.status:
		m.Status, was.status = c.status, c.status
	}
	news = news || m.Revision != was.revision || m.Facts != nil || m.Status != nil || len(m.Watch)+len(m.Forget) > 0
	was.revision = m.Revision
	return m, news
}

func takeBatch(set map[Address]bool) (batch []Address) {
	for a := range maps.Keys(set) {
		if len(batch) == batchItems {
			break
		}
		batch = append(batch, a)
		delete(set, a)
	}
	return batch
}
