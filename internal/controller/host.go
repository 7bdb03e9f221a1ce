package controller

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/smallfirst/smallfirst/internal/engine"
	"github.com/smallfirst/smallfirst/internal/engine/openflow"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// lockName is the lock in a host's database whose holder drives the host. Every
// transaction of an engine's asserts it, and the holder points the bridges at itself, so
// the host alone keeps two controllers from fighting over it.
const lockName = "smallfirst"

// host is one OVSDB connection.
type host struct {
	controller *Controller
	peer       peer
	client     *ovsdb.Client
	name       string
	root       ovsdb.UUID
	log        *slog.Logger
	signals    engine.Signals
	// admitted is set before run.
	admitted admission

	// Only run uses this.
	managers *managers

	mu sync.Mutex
	// engine is nil unless we drive the host.
	engine  engine.Engine
	version string
	// problems are those of the host's managers.
	problems []status.HostProblem
	// queued is set while another controller holds the lock.
	queued bool
}

func newHost(c *Controller, p peer, client *ovsdb.Client) *host {
	db := client.Snapshot()
	h := &host{
		controller: c, peer: p, client: client, name: hostName(db, p),
		signals: engine.Signals{Reapply: wake.NewSignal(), Changed: wake.NewSignal()},
	}
	h.root, _ = db.Root()
	h.log = c.options.Logger.With("host", h.name)
	h.managers = newManagers(client, addressOf(p.conn.LocalAddr()), h.log)
	return h
}

func (h *host) run(ctx context.Context) {
	ctx, disconnect := context.WithCancel(ctx)
	defer disconnect()
	defer h.client.Close()
	defer h.release()
	h.log.Info("host connected", "address", h.peer.address.String())
	if err := h.follow(ctx); ctx.Err() == nil {
		h.log.Warn("host disconnected", "error", err)
		h.noteCutOff(err)
	}
}

func (h *host) follow(ctx context.Context) error {
	err := h.lock(ctx, h.client.Lock)
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-h.client.Done():
			return h.client.Err()
		case <-h.admitted.claim:
			if !h.client.Holds(lockName) {
				err = h.lock(ctx, h.client.Steal)
			}
		case <-h.client.Changed():
			err = h.reconcile(ctx)
		case <-h.signals.Reapply:
			err = h.reconcile(ctx)
		case <-h.managers.askAgain:
			err = h.reconcile(ctx)
		case <-h.signals.Changed:
		}
		h.admitted.publish()
	}
	return err
}

func (h *host) lock(ctx context.Context, request func(context.Context, string) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return request(ctx, lockName)
}

func (h *host) reconcile(ctx context.Context) error {
	db := h.client.Snapshot()
	if name := hostName(db, h.peer); name != h.name {
		return fmt.Errorf("it is now called %q, and will dial again", name)
	}
	problems := h.managers.takeOutOfBand(ctx, db)
	intent := h.controller.intent.Load()
	held := h.client.Holds(lockName)
	h.mu.Lock()
	h.queued = !held
	h.mu.Unlock()
	switch {
	case !held && h.engine != nil:
		h.log.Info("another controller has taken the host")
		h.release()
		return h.lock(ctx, h.client.Requeue)
	case !held || intent == nil:
		return nil
	}
	facts := plan.Facts{Host: enrolment.Read(db), MaxQueueRate: queues.MaxRate(db)}
	facts.Name = h.name
	h.mu.Lock()
	if h.version, h.problems = facts.Version, problems; h.engine == nil {
		h.engine = h.controller.openflow.NewEngine(openflow.Host{
			Name: h.name, Address: h.peer.address, Target: h.controller.target(h.peer.conn.LocalAddr()),
			Database: lockedDatabase{h.client}, Signals: h.signals, Logger: h.log,
		})
	}
	h.mu.Unlock()
	h.engine.Apply(ctx, plan.Make(intent, facts), plan.ResolverOf(intent))
	return nil
}

// lockedDatabase changes nothing once another controller has the host.
type lockedDatabase struct{ *ovsdb.Client }

func (db lockedDatabase) Transact(ctx context.Context, operations ...ovsdb.Operation) error {
	return db.Client.Transact(ctx, append(operations, ovsdb.Assert(lockName))...)
}

// release lets go of the host without changing it.
func (h *host) release() {
	if h.engine == nil {
		return
	}
	h.engine.Stop()
	h.mu.Lock()
	h.engine = nil
	h.mu.Unlock()
	h.admitted.publish()
}

func (h *host) pairs(ctx context.Context) []status.Pair {
	h.mu.Lock()
	driving := h.engine
	h.mu.Unlock()
	if driving == nil {
		return nil
	}
	return driving.Pairs(ctx)
}

func (h *host) status() (status.Host, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.engine == nil {
		return status.Host{}, false
	}
	s := h.engine.Status()
	if s == nil {
		return status.Host{}, false
	}
	s.Problems = slices.Concat(h.problems, s.Problems)
	return describe(h.name, h.peer, h.version, s), true
}

func (h *host) ownedElsewhere() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.queued
}

func (h *host) caller() caller { return caller{h.peer, string(h.root)} }
func (h *host) alive() bool    { return h.client.Err() == nil }
func (h *host) hangUp()        { h.client.Close() }
func (h *host) intentChanged() { h.signals.Reapply.Raise() }
