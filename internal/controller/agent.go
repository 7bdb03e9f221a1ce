package controller

import (
	"context"
	"log/slog"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

// agent is the connection of a host's agent. Its session stands in for the engine, which runs on the host.
type agent struct {
	controller *Controller
	peer       peer
	session    *channel.Session
	log        *slog.Logger
	// replan is raised when the intent has changed.
	replan wake.Signal
}

func (c *Controller) greetAgent(ctx context.Context, p peer) (serve func(context.Context), err error) {
	session, err := c.agents.Accept(ctx, p.conn)
	if err != nil {
		return nil, refusalUnlessHangUp(err, problem.BadAgent)
	}
	a := &agent{controller: c, peer: p, session: session, log: c.options.Logger.With("host", session.Name), replan: wake.NewSignal()}
	admitted, err := c.enter(ctx, session.Name, byAgent, a)
	if err != nil {
		session.Refuse(err.Error())
		return nil, err
	}
	c.turnedAway.letIn(p.address)
	return func(ctx context.Context) {
		defer admitted.leave()
		defer session.Close()
		a.log.Info("agent connected", "address", p.address.String(), "version", session.Version)
		if a.follow(ctx, admitted); ctx.Err() == nil {
			a.log.Warn("agent disconnected", "error", session.Err())
		}
	}, nil
}

func (a *agent) follow(ctx context.Context, admitted admission) {
	var planned struct {
		intent *policy.Intent
		facts  *plan.Facts
	}
	for {
		intent, facts := a.controller.intent.Load(), a.session.Facts()
		if intent != nil && planned.intent == nil {
			// Only a controller that knows what to do asks for the host.
			a.session.Queue()
		}
		if intent != nil && facts != nil && (intent != planned.intent || facts != planned.facts) {
			// An agent speaks for the host that it was admitted as, whatever its facts say.
			own := *facts
			own.Name = a.session.Name
			a.session.Apply(ctx, plan.Make(intent, own), plan.ResolverOf(intent))
		}
		planned.intent, planned.facts = intent, facts
		admitted.publish()
		select {
		case <-ctx.Done():
			return
		case <-a.session.Done():
			return
		case <-admitted.claim:
			a.session.Claim()
		case <-a.session.Changed():
		case <-a.replan:
		}
	}
}

func (a *agent) status() (status.Host, bool) {
	s, facts := a.session.Status(), a.session.Facts()
	if s == nil || facts == nil || !a.alive() {
		return status.Host{}, false
	}
	return describe(a.session.Name, a.peer, facts.Version, s), true
}

func (a *agent) ownedElsewhere() bool {
	_, anothers := a.session.Ownership()
	return anothers
}

func (a *agent) pairs(ctx context.Context) []status.Pair {
	if ours, _ := a.session.Ownership(); !ours {
		return nil
	}
	return a.session.Pairs(ctx)
}

func (a *agent) caller() caller { return caller{a.peer, a.session.Instance} }
func (a *agent) alive() bool    { return a.session.Err() == nil }
func (a *agent) hangUp()        { a.session.Close() }
func (a *agent) intentChanged() { a.replan.Raise() }
