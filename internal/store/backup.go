package store

import (
	"context"
	"encoding/json"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/policy"
)

// Backup implements api.Store.
func (s *Store) Backup(ctx context.Context) (spec.Backup, error) {
	if err := s.Sync(ctx); err != nil {
		return spec.Backup{}, err
	}
	records := map[string]map[string]json.RawMessage{}
	s.mu.Lock()
	intent := s.intent
	for kind, t := range s.tables {
		if t.check != nil && len(t.rows) > 0 {
			records[kind] = map[string]json.RawMessage{}
			for name, r := range t.rows {
				records[kind][name] = r.raw
			}
		}
	}
	s.mu.Unlock()
	return spec.Backup{
		Format: spec.BackupFormat, Revision: intent.Revision(), Policy: intent.Policy(),
		Overrides: append([]policy.Override{}, intent.Overrides()...), VMs: intent.VMs(), Records: records,
	}, nil
}

// Restore implements api.Store. The intent is replaced at once, and then the records. The new
// revision is above the backup's too, so that hosts never see revisions go back.
func (s *Store) Restore(ctx context.Context, author string, backup spec.Backup, check func(*policy.Intent) error) (int64, error) {
	if err := s.Sync(ctx); err != nil {
		return 0, err
	}
	records, err := s.recordOps(backup.Records)
	if err != nil {
		return 0, err
	}
	drafts := []draft{s.draftOverrides(backup.Overrides), s.draftVMs(backup.VMs)}
	revision, err := s.replace(ctx, check, drafts, func(next *head) []clientv3.Op {
		next.Revision = max(next.Revision, backup.Revision+1)
		backup.Policy.Revision = next.Revision
		return s.policyOps(backup.Policy, author)
	})
	if err != nil {
		return 0, err
	}
	if err := s.commitAll(context.WithoutCancel(ctx), records); err != nil {
		return 0, fmt.Errorf("%w; the policy, overrides and VMs are restored but not the records, so restore again", err)
	}
	return revision, nil
}

// recordOps checks a backup's records, and returns the writes that make the tables match them.
func (s *Store) recordOps(records map[string]map[string]json.RawMessage) (ops []clientv3.Op, _ error) {
	const maxRecord = 512 << 10
	s.mu.Lock()
	defer s.mu.Unlock()
	for kind, documents := range records {
		t := s.tables[kind]
		if t == nil || t.check == nil {
			return nil, &policy.FieldError{Field: "records", Reason: fmt.Sprintf("has the unknown kind %.40q", kind)}
		}
		for name, raw := range documents {
			field := "records." + kind
			if err := policy.ValidateName(field, name); err != nil {
				return nil, err
			}
			if len(raw) > maxRecord {
				return nil, &policy.FieldError{Field: field + "." + name, Reason: fmt.Sprintf("is longer than %d bytes", maxRecord)}
			}
			if err := t.check(name, raw); err != nil {
				return nil, &policy.FieldError{Field: field + "." + name, Reason: "is not valid: " + err.Error()}
			}
			ops = append(ops, clientv3.OpPut(s.rowKey(kind, name), string(raw)))
		}
	}
	for kind, t := range s.tables {
		for name := range t.rows {
			if t.check != nil && records[kind][name] == nil {
				ops = append(ops, clientv3.OpDelete(s.rowKey(kind, name)))
			}
		}
	}
	return ops, nil
}
