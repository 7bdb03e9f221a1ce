package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/policy"
)

// errReload says that the watch cannot bring the mirror up to date.
var errReload = errors.New("the mirror must be loaded again")

// load fills the mirror from nothing.
func (s *Store) load(ctx context.Context) error {
	const pageSize = 10_000
	top, err := s.readHead(ctx)
	if err != nil {
		return err
	}
	h, err := decodeHead(top.Kvs[0].Value)
	if err != nil {
		return err
	}
	changes := newBatch(h)
	for from, more := s.prefix, true; more; {
		page, err := s.client.Get(ctx, from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(s.prefix)),
			clientv3.WithRev(top.Header.Revision), clientv3.WithLimit(pageSize))
		if err != nil {
			return err
		}
		for _, kv := range page.Kvs {
			if err := changes.add(s.prefix, kv, false); err != nil {
				return err
			}
			from = string(kv.Key) + "\x00"
		}
		more = page.More
	}
	if changes.policy == nil {
		return fmt.Errorf("%w: it has no policy", errFormat)
	}
	s.commit(changes, policy.NewIntent(h.Revision, *changes.policy, nil, nil), top.Header.Revision, true)
	return nil
}

// readHead returns the head, after writing a first one if the store is empty.
func (s *Store) readHead(ctx context.Context) (*clientv3.GetResponse, error) {
	for {
		top, err := s.client.Get(ctx, s.prefix+headKey)
		if err != nil || len(top.Kvs) > 0 {
			return top, err
		}
		first := policy.Default()
		if last := s.Current(); last != nil {
			// Falling back to the default could start enforcing on a fleet that only observes.
			s.log.Error("etcd has lost its data; keeping the policy, but overrides, VMs and switches need restoring from a backup")
			first = last.Policy()
			first.Revision = last.Revision() + 1
		}
		h := head{Format: format, Revision: first.Revision, Overrides: generation{ID: "0"}, VMs: generation{ID: "0"}}
		ops := append(s.policyOps(first, "smallfirst"), put(s.prefix+headKey, h))
		if _, err := s.client.Txn(ctx).If(unchanged(s.prefix+headKey, 0)).Then(ops...).Commit(); err != nil {
			return nil, err
		}
	}
}

// apply takes one answer of the watch, which holds whole transactions, into the mirror.
func (s *Store) apply(events []*clientv3.Event) error {
	s.mu.Lock()
	before, intent := s.head, s.intent
	s.mu.Unlock()
	changes := newBatch(before)
	for _, event := range events {
		if err := changes.add(s.prefix, event.Kv, event.Type == clientv3.EventTypeDelete); err != nil {
			return err
		}
	}
	s.commit(changes, intent, events[len(events)-1].Kv.ModRevision, false)
	return nil
}

// batch gathers changed keys. A nil document was deleted.
type batch struct {
	head        head
	headVersion int64
	policy      *policy.Policy
	overrides   map[string]*policy.Override
	vms         map[string]*policy.VM
	rows        map[string]map[string]*row
}

func newBatch(h head) *batch {
	return &batch{head: h, overrides: map[string]*policy.Override{}, vms: map[string]*policy.VM{}, rows: map[string]map[string]*row{}}
}

func (b *batch) add(prefix string, kv *mvccpb.KeyValue, deleted bool) (err error) {
	kind, rest, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), prefix), "/")
	group, name, _ := strings.Cut(rest, "/")
	switch {
	case kind == headKey && rest == "":
		next, err := decodeHead(kv.Value)
		if err != nil || next.VMs != b.head.VMs || next.Overrides != b.head.Overrides {
			return errReload
		}
		b.head, b.headVersion = next, kv.ModRevision
	case kind == policyKey && rest == "":
		b.policy, err = decodeUnless[policy.Policy](deleted, kv)
	case name == "": // not a key of ours
	case kind == overrideSet && group == b.head.Overrides.ID:
		b.overrides[name], err = decodeUnless[policy.Override](deleted, kv)
	case kind == vmSet && group == b.head.VMs.ID:
		b.vms[name], err = decodeUnless[policy.VM](deleted, kv)
	case kind == tablesKey:
		if b.rows[group] == nil {
			b.rows[group] = map[string]*row{}
		}
		b.rows[group][name] = nil
		if !deleted {
			b.rows[group][name] = &row{raw: kv.Value, version: kv.ModRevision}
		}
	}
	return err
}

func decodeUnless[T any](deleted bool, kv *mvccpb.KeyValue) (*T, error) {
	if deleted {
		return nil, nil
	}
	document := new(T)
	if err := json.Unmarshal(kv.Value, document); err != nil {
		return nil, fmt.Errorf("%w: key %s is damaged: %w", errFormat, kv.Key, err)
	}
	return document, nil
}

// applyTo returns intent with the batch's changes.
func (b *batch) applyTo(intent *policy.Intent) *policy.Intent {
	revision := b.head.Revision
	if b.policy != nil {
		intent = intent.WithPolicy(revision, *b.policy)
	} else if revision != intent.Revision() {
		intent = intent.WithPolicy(revision, intent.Policy())
	}
	if len(b.overrides) > 0 {
		kept := slices.DeleteFunc(slices.Clone(intent.Overrides()), func(o policy.Override) bool {
			_, changed := b.overrides[o.Name]
			return changed
		})
		for _, o := range b.overrides {
			if o != nil {
				o.Revision = cmp.Or(o.Revision, b.head.Overrides.Revision)
				kept = append(kept, *o)
			}
		}
		intent = intent.WithOverrides(revision, kept)
	}
	if len(b.vms) > 0 {
		vms := make([]policy.VM, 0, len(b.vms))
		for _, vm := range b.vms {
			if vm != nil {
				vm.Revision = cmp.Or(vm.Revision, b.head.VMs.Revision)
				vms = append(vms, *vm)
			}
		}
		intent = intent.WithVMs(revision, vms, slices.Collect(maps.Keys(b.vms)))
	}
	return intent
}

// commit publishes a batch, laid over base. If it is whole, rows that it lacks are gone.
func (s *Store) commit(b *batch, base *policy.Intent, etcdRevision int64, whole bool) {
	intent := b.applyTo(base)
	s.mu.Lock()
	defer s.mu.Unlock()
	if intent != s.intent {
		s.intent = intent
		s.intentChanged.notify()
	}
	s.head, s.headVersion = b.head, cmp.Or(b.headVersion, s.headVersion)
	if whole {
		for _, t := range s.tables {
			clear(t.rows)
			t.changed.notify()
		}
	}
	for kind, rows := range b.rows {
		t := s.table(kind)
		for name, r := range rows {
			if r == nil {
				delete(t.rows, name)
			} else {
				t.rows[name] = r
			}
		}
		t.changed.notify()
	}
	s.applied = etcdRevision
	s.advanced.notify()
}
