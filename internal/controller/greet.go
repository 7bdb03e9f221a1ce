package controller

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// refusal is why a host is turned away, for its operator to read.
type refusal struct {
	name    string
	problem status.HostProblem
}

func (r refusal) Error() string { return r.problem.Message }

// refusalUnlessHangUp leaves out peers that only open the port, as health checks do.
func refusalUnlessHangUp(err error, cause func(error) status.HostProblem) error {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed) {
		return err
	}
	return refusal{problem: cause(err)}
}

func hostName(db ovsdb.Database, p peer) string {
	return cmp.Or(enrolment.Name(db), p.address.String())
}

func (c *Controller) greetHost(ctx context.Context, p peer) (serve func(context.Context), err error) {
	client := ovsdb.NewClient(p.conn)
	if err := client.Monitor(ctx); err != nil {
		client.Close()
		return nil, refusalUnlessHangUp(err, problem.NotOVSDB)
	}
	h := newHost(c, p, client)
	if err := c.enter(ctx, h); err != nil {
		// It will go on dialling, so its manager must not stay in band either. That can
		// take a while, for which its operator should not have to wait.
		if refused, is := errors.AsType[refusal](err); is {
			c.turnedAway.note(refused.name, p.address, refused.problem, redialMemory)
		}
		h.managers.takeVisitorOutOfBand(ctx)
		client.Close()
		return nil, err
	}
	c.turnedAway.letIn(p.address)
	return func(ctx context.Context) {
		defer c.leave(h)
		h.run(ctx)
	}, nil
}

// enter lets a host replace its own dead connection, but not take another's name.
func (c *Controller) enter(ctx context.Context, h *host) error {
	if err := policy.ValidateName("system-id", h.name); err != nil {
		return refusal{problem: problem.BadName(err)}
	}
	if certified := h.peer.certified; certified != "" && certified != h.name {
		return refusal{h.name, problem.WrongCertificate(h.name, certified)}
	}
	for {
		c.mu.Lock()
		other, full := c.hosts[h.name], len(c.hosts) >= c.options.MaxHosts
		if other == nil && !full {
			c.hosts[h.name] = h
		}
		c.mu.Unlock()
		switch {
		case other == nil && full:
			return refusal{h.name, problem.TooManyHosts(c.options.MaxHosts)}
		case other == nil:
			return nil
		case other.client.Err() == nil && (other.peer.address != h.peer.address || other.root != h.root):
			return refusal{h.name, problem.DuplicateName(h.name, other.peer.address, h.peer.address)}
		}
		other.client.Close()
		select {
		case <-other.gone:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (c *Controller) leave(h *host) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.hosts, h.name)
	close(h.gone)
}

func (c *Controller) greetBridge(ctx context.Context, p peer) (func(context.Context), error) {
	return nil, c.openflow.Accept(ctx, p.conn, p.address, p.certified)
}
