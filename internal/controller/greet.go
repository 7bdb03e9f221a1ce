package controller

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// refusal is why a host is turned away, for its operator to read.
type refusal struct {
	name    string
	problem status.HostProblem
}

func (r refusal) Error() string { return r.problem.Message }

// refusalUnlessHangUp leaves out peers that only open the port, as health checks do.
func refusalUnlessHangUp(err error, cause func(error) status.HostProblem) error {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed) || errors.Is(err, io.ErrClosedPipe) {
		return err
	}
	return refusal{problem: cause(err)}
}

func hostName(db ovsdb.Database, p peer) string {
	return cmp.Or(enrolment.Name(db), p.address.String())
}

func (c *Controller) greetHost(ctx context.Context, p peer) (serve func(context.Context), err error) {
	var isAgent bool
	if p.conn, isAgent, err = channel.Greet(ctx, p.conn); err != nil {
		return nil, refusalUnlessHangUp(err, problem.NotOVSDB)
	}
	if isAgent {
		return c.greetAgent(ctx, p)
	}
	client := ovsdb.NewClient(p.conn)
	if err := client.Monitor(ctx); err != nil {
		client.Close()
		return nil, refusalUnlessHangUp(err, problem.NotOVSDB)
	}
	h := newHost(c, p, client)
	if h.admitted, err = c.enter(ctx, h.name, byDatabase, h); err != nil {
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
		defer h.admitted.leave()
		h.run(ctx)
	}, nil
}

func (c *Controller) greetBridge(ctx context.Context, p peer) (func(context.Context), error) {
	return nil, c.openflow.Accept(ctx, p.conn, p.address, p.certified)
}
