package controller

import (
	"context"
	"time"

	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

// admission is a connection's place in its site.
type admission struct {
	*site
	way way
	// claim is raised when this controller is to take the host from its owner.
	claim wake.Signal
}

// enter lets a host replace its own dead connection, but not take another's name.
func (c *Controller) enter(ctx context.Context, name string, by way, conn connection) (admission, error) {
	from := conn.caller()
	if err := policy.ValidateName([]string{byDatabase: "system-id", byAgent: "--name"}[by], name); err != nil {
		return admission{}, refusal{problem: by.renaming(problem.BadName(err), "")}
	}
	if from.certified != "" && from.certified != name {
		return admission{}, refusal{name, by.renaming(problem.WrongCertificate(name, from.certified), from.certified)}
	}
	for {
		admitted, inTheWay, err := c.tryToEnter(name, by, conn)
		if err != nil || inTheWay.connection == nil {
			return admitted, err
		}
		inTheWay.connection.hangUp()
		select {
		case <-inTheWay.gone:
		case <-ctx.Done():
			return admission{}, context.Cause(ctx)
		}
	}
}

// renaming words a remedy for the way in which the host has its name.
func (w way) renaming(p status.HostProblem, name string) status.HostProblem {
	if w == byAgent {
		p.Remedy = problem.RenameAgent(name)
	}
	return p
}

// tryToEnter returns the slot of an earlier connection that has to end first, if there is one.
func (c *Controller) tryToEnter(name string, by way, conn connection) (admission, slot, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, from := c.sites[name], conn.caller()
	if s == nil && len(c.sites) >= c.options.MaxHosts {
		return admission{}, slot{}, refusal{name, problem.TooManyHosts(c.options.MaxHosts)}
	}
	if s == nil {
		s = c.addSite(name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for w, other := range s.slots {
		if other.connection == nil || !other.connection.alive() {
			continue
		}
		// A certificate proves that a database and an agent are one host's. Without, the address has to.
		there, sameWay := other.connection.caller(), w == int(by)
		if there.address != from.address && (sameWay || from.certified == "") || sameWay && there.instance != from.instance {
			return admission{}, slot{}, refusal{name, by.renaming(problem.DuplicateName(name, there.address, from.address), "")}
		}
	}
	own := &s.slots[by]
	if own.connection != nil {
		return admission{}, *own, nil
	}
	own.connection, own.claim, own.gone = conn, wake.NewSignal(), make(chan struct{})
	return admission{s, by, own.claim}, slot{}, nil
}

func (c *Controller) addSite(name string) *site {
	ctx, cancel := context.WithCancel(context.Background())
	s := &site{controller: c, name: name, leaveFleet: cancel}
	if placement := c.options.Placement; placement != nil {
		go s.followPlacement(ctx, placement.Join(ctx, name))
	}
	c.sites[name] = s
	return s
}

// leave is for a connection that no longer drives its bridges.
func (a admission) leave() {
	// The fleet has to hear of this before it hears from a successor.
	a.publish()
	c := a.controller
	c.mu.Lock()
	a.mu.Lock()
	own := &a.slots[a.way]
	close(own.gone)
	own.connection, own.claim, own.leftAt = nil, nil, time.Now()
	last := a.slots[byDatabase].connection == nil && a.slots[byAgent].connection == nil
	if last {
		delete(c.sites, a.name)
		a.leaveFleet()
	}
	a.mu.Unlock()
	c.mu.Unlock()
	if !last {
		a.publish()
	}
}
