package channel

import (
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/smallfirst/smallfirst/internal/engine"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
)

// tenure is what a controller knows and has said since it came to own a host.
type tenure struct {
	number uint64
	facts  *plan.Facts
	// informed is set once the addresses that were in use at the start have all come.
	informed  bool
	status    *Status
	confirmed int64

	// plan is the newest, and sent what the agent has, as of sentRevision.
	plan, sent   *plan.Host
	sentRevision int64
	resolve      plan.Resolver
	// answers has what each watched address leads to, and unsent those that the agent has yet to hear.
	answers map[Address]plan.Destination
	unsent  map[Address]bool
}

func newTenure(number uint64) *tenure {
	return &tenure{number: number, answers: map[Address]plan.Destination{}, unsent: map[Address]bool{}}
}

func (t *tenure) take(m up) (changed bool, err error) {
	changed = m.Facts != nil || m.Status != nil || m.Revision != t.confirmed || !t.informed && !m.MoreToWatch
	if t.confirmed, t.informed = m.Revision, t.informed || !m.MoreToWatch; m.Facts != nil {
		t.facts = m.Facts
	}
	if m.Status != nil {
		t.status = m.Status
	}
	for _, a := range m.Forget {
		delete(t.answers, a)
		delete(t.unsent, a)
	}
	for _, a := range m.Watch {
		if t.answers[a], t.unsent[a] = (plan.Destination{}), true; t.resolve != nil {
			t.answers[a] = t.resolve(a.Tenant, a.Addr)
		}
	}
	if len(t.answers) > maxAddresses {
		return false, fmt.Errorf("it watches more than %d addresses", maxAddresses)
	}
	return changed, nil
}

// fill adds to a message what the agent has yet to hear, and tells whether more is left.
func (t *tenure) fill(m *down) (more bool) {
	if t.plan == nil || t.sentRevision == t.plan.Revision && t.sent == t.plan && len(t.unsent) == 0 {
		return false
	}
	if t.sent == nil || !samePlan(*t.sent, *t.plan) {
		m.Plan = t.plan
	}
	m.Tenure, t.sent = t.number, t.plan
	for _, a := range takeBatch(t.unsent) {
		m.Answers = append(m.Answers, answer{a, t.answers[a]})
	}
	if len(t.unsent) > 0 {
		return true
	}
	if m.Plan == nil && m.Answers == nil && t.sentRevision == t.plan.Revision {
		m.Tenure = 0
		return false
	}
	m.Revision, t.sentRevision = t.plan.Revision, t.plan.Revision
	return false
}

func samePlan(a, b plan.Host) bool {
	a.Revision = b.Revision
	return reflect.DeepEqual(a, b)
}

// A Session is the engine of a host that has an agent.
var _ engine.Engine = (*Session)(nil)

// Apply sends what has changed of a plan and of the VMs at the addresses in use.
func (s *Session) Apply(_ context.Context, host *plan.Host, resolve plan.Resolver) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.tenure
	if t == nil {
		return
	}
	if t.plan == nil || t.plan.Revision != host.Revision {
		for a, was := range t.answers {
			if now := resolve(a.Tenant, a.Addr); now.VM != was.VM || !slices.Equal(now.Addresses, was.Addresses) {
				t.answers[a], t.unsent[a] = now, true
			}
		}
	}
	t.plan, t.resolve = host, resolve
	s.due.Raise()
}

// Status is nil until this controller has planned the host and the agent has said how it is doing.
func (s *Session) Status() *engine.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.tenure
	if t == nil || t.plan == nil || t.status == nil {
		return nil
	}
	described := &engine.Status{Plan: t.plan, Bridges: slices.Clone(t.status.Bridges), Problems: t.status.Problems, Traffic: t.status.Traffic}
	for i := range described.Bridges {
		described.Bridges[i].Engine = status.EngineEBPF
	}
	// An agent cannot confirm what it was not sent.
	if t.confirmed <= t.sentRevision {
		described.Revision = max(t.confirmed, 0)
	}
	return described
}

// Stop does nothing: it is the agent that moves a host to another controller.
func (s *Session) Stop() {}
