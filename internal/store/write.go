package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/policy"
)

// keptPolicies is how many past policies are remembered.
const keptPolicies = 100

// Update implements api.Store.
func (s *Store) Update(ctx context.Context, author string, decide func(*policy.Intent) (spec.Change, error)) (int64, error) {
	return s.transact(ctx, writeTimeout, func(intent *policy.Intent, next *head) ([]clientv3.Op, error) {
		change, err := decide(intent)
		if err != nil {
			return nil, err
		}
		var op clientv3.Op
		switch {
		case change.Policy != nil:
			p := *change.Policy
			p.Revision = next.Revision
			return s.policyOps(p, author), nil
		case change.Override != nil:
			o := *change.Override
			o.Revision = next.Revision
			op = put(s.memberKey(overrideSet, next.Overrides.ID, o.Name), o)
		case change.VM != nil:
			vm := *change.VM
			vm.Revision = next.Revision
			op = put(s.memberKey(vmSet, next.VMs.ID, vm.ID), vm)
		case change.DeleteOverride != "":
			op = clientv3.OpDelete(s.memberKey(overrideSet, next.Overrides.ID, change.DeleteOverride))
		default:
			op = clientv3.OpDelete(s.memberKey(vmSet, next.VMs.ID, change.DeleteVM))
		}
		return []clientv3.Op{op}, nil
	})
}

// transact makes one write of the intent. It gives plan the newest intent and the next head, which
// plan may change, and starts again if another controller writes first.
func (s *Store) transact(ctx context.Context, timeout time.Duration, plan func(*policy.Intent, *head) ([]clientv3.Op, error)) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	select {
	case s.writing <- struct{}{}:
		defer func() { <-s.writing }()
	case <-ctx.Done():
		return 0, unavailable(ctx.Err())
	}
	for {
		if err := s.Sync(ctx); err != nil {
			return 0, err
		}
		next, version, intent := s.snapshot()
		next.Revision++
		ops, err := plan(intent, &next)
		if err != nil {
			return 0, err
		}
		key := s.prefix + headKey
		result, err := s.client.Txn(ctx).If(unchanged(key, version)).Then(append(ops, put(key, next))...).Commit()
		if err != nil {
			return 0, fmt.Errorf("%w; the write may or may not have been made", unavailable(err))
		}
		if result.Succeeded {
			_ = s.awaitRevision(ctx, result.Header.Revision) // the write is on disk even if the mirror is slow
			return next.Revision, nil
		}
	}
}

func (s *Store) snapshot() (h head, version int64, intent *policy.Intent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.head, s.headVersion, s.intent
}

// policyOps writes the policy, remembers it, and forgets the oldest.
func (s *Store) policyOps(p policy.Policy, author string) []clientv3.Op {
	ops := []clientv3.Op{
		put(s.prefix+policyKey, p),
		s.history.PutOp(fmt.Sprintf("%020d", p.Revision), spec.PolicyRevision{Policy: p, Author: author, Time: time.Now().UTC().Truncate(time.Second)}),
	}
	if past := s.history.All(); len(past) >= keptPolicies {
		ops = append(ops, clientv3.OpDelete(s.history.Key(past[0].Name)))
	}
	return ops
}

// PolicyRevisions implements api.Store.
func (s *Store) PolicyRevisions() []spec.PolicyRevision {
	revisions := []spec.PolicyRevision{}
	for _, past := range slices.Backward(s.history.All()) {
		revisions = append(revisions, past.Value)
	}
	return revisions
}
