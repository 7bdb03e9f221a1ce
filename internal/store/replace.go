package store

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// ReplaceVMs implements api.Store.
func (s *Store) ReplaceVMs(ctx context.Context, vms []policy.VM, check func(*policy.Intent) error) (int64, error) {
	return s.replace(ctx, check, []draft{s.draftVMs(vms)}, nil)
}

// draft is a generation of a set that is not yet in effect.
type draft struct {
	set, id string
	members []clientv3.Op
}

func newDraft(set string) draft { return draft{set: set, id: rand.Text()[:10]} }

func (s *Store) draftVMs(vms []policy.VM) draft {
	d := newDraft(vmSet)
	for _, vm := range vms {
		vm.Revision = 0
		d.members = append(d.members, put(s.memberKey(d.set, d.id, vm.ID), vm))
	}
	return d
}

func (s *Store) draftOverrides(overrides []policy.Override) draft {
	d := newDraft(overrideSet)
	for _, o := range overrides {
		o.Revision = 0
		d.members = append(d.members, put(s.memberKey(d.set, d.id, o.Name), o))
	}
	return d
}

func (h *head) generation(set string) *generation {
	if set == vmSet {
		return &h.VMs
	}
	return &h.Overrides
}

// replace writes drafts, which may take many transactions, and then puts them into effect in one,
// along with whatever also adds. That transaction deletes every other generation of their sets, so
// what a crash leaves behind is cleared by the next replacement.
func (s *Store) replace(ctx context.Context, check func(*policy.Intent) error, drafts []draft, also func(*head) []clientv3.Op) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	if err := s.Sync(ctx); err != nil {
		return 0, err
	}
	start, _, intent := s.snapshot()
	if err := check(intent); err != nil {
		return 0, err
	}
	for _, d := range drafts {
		if err := s.commitAll(ctx, d.members); err != nil {
			return 0, err
		}
	}
	return s.transact(ctx, bulkTimeout, func(intent *policy.Intent, next *head) (ops []clientv3.Op, _ error) {
		if also != nil {
			ops = also(next)
		}
		for _, d := range drafts {
			if *next.generation(d.set) != *start.generation(d.set) {
				// That replacement has also deleted part of this draft.
				return nil, fmt.Errorf("%w: someone else replaced the %s meanwhile", status.ErrConflict, d.set)
			}
			*next.generation(d.set) = generation{ID: d.id, Revision: next.Revision}
			all, own := s.prefix+d.set+"/", s.memberKey(d.set, d.id, "")
			ops = append(ops,
				clientv3.OpDelete(all, clientv3.WithRange(own)),
				clientv3.OpDelete(clientv3.GetPrefixRangeEnd(own), clientv3.WithRange(clientv3.GetPrefixRangeEnd(all))))
		}
		return ops, check(intent)
	})
}

// commitAll makes writes that need not be atomic.
func (s *Store) commitAll(ctx context.Context, ops []clientv3.Op) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for _, part := range Split(ops) {
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, 2*writeTimeout)
			defer cancel()
			_, err := s.client.Txn(ctx).Then(part...).Commit()
			return unavailable(err)
		})
	}
	return group.Wait()
}

// Split divides writes into transactions that an etcd with default settings takes.
func Split(ops []clientv3.Op) (parts [][]clientv3.Op) {
	// Of etcd's 128 operations, some are left for a nested transaction's.
	const maxOps, maxBytes = 120, 1 << 20
	start, size := 0, 0
	for i, op := range ops {
		n := sizeOf(op)
		if i > start && (i-start == maxOps || size+n > maxBytes) {
			parts, start, size = append(parts, slices.Clip(ops[start:i])), i, 0
		}
		size += n
	}
	if start < len(ops) {
		parts = append(parts, ops[start:])
	}
	return parts
}

func sizeOf(op clientv3.Op) int {
	size := len(op.KeyBytes()) + len(op.ValueBytes())
	_, nested, _ := op.Txn()
	for _, inner := range nested {
		size += sizeOf(inner)
	}
	return size
}
