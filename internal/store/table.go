package store

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/internal/status"
)

// ErrChanged is the error of a conditional write whose row has been written by someone else.
var ErrChanged = fmt.Errorf("%w: the document has changed meanwhile", status.ErrConflict)

// Table is a set of named documents of one kind. Reads come from the mirror; call Store.Sync first
// where they must include other controllers' writes. Values that it returns must not be changed.
type Table[T any] struct {
	store *Store
	kind  string
}

// Row is one document of a Table.
type Row[T any] struct {
	Name  string
	Value T
	// Version changes with each write, and is never 0.
	Version int64
}

// table is the mirror of one kind. The store's lock guards it.
type table struct {
	rows    map[string]*row
	changed broadcast
	// check validates a document from a backup. It is nil for a kind that backups leave out.
	check func(name string, raw []byte) error
}

type row struct {
	raw     []byte
	version int64
	// decoded is filled on first use.
	decoded any
}

// NewTable returns the documents of a kind, which is a word without a slash.
func NewTable[T any](s *Store, kind string) *Table[T] { return &Table[T]{s, kind} }

// NewBackedUpTable is NewTable for documents that belong in a backup. A restore validates each.
func NewBackedUpTable[T any](s *Store, kind string, validate func(name string, document T) error) *Table[T] {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.table(kind).check = func(name string, raw []byte) error {
		var document T
		if err := json.Unmarshal(raw, &document); err != nil {
			return err
		}
		return validate(name, document)
	}
	return NewTable[T](s, kind)
}

func (s *Store) table(kind string) *table {
	if s.tables[kind] == nil {
		s.tables[kind] = &table{rows: map[string]*row{}}
	}
	return s.tables[kind]
}

func (s *Store) rowKey(kind, name string) string {
	return s.prefix + tablesKey + "/" + kind + "/" + name
}

// Get returns one row.
func (t *Table[T]) Get(name string) (Row[T], bool) {
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	return t.decode(name, t.store.table(t.kind).rows[name])
}

// All returns the rows, sorted by name.
func (t *Table[T]) All() []Row[T] {
	t.store.mu.Lock()
	mirror := t.store.table(t.kind).rows
	rows := make([]Row[T], 0, len(mirror))
	for name, r := range mirror {
		if decoded, ok := t.decode(name, r); ok {
			rows = append(rows, decoded)
		}
	}
	t.store.mu.Unlock()
	slices.SortFunc(rows, func(a, b Row[T]) int { return strings.Compare(a.Name, b.Name) })
	return rows
}

// Names returns the rows' names, in no order.
func (t *Table[T]) Names() []string {
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	return slices.Collect(maps.Keys(t.store.table(t.kind).rows))
}

func (t *Table[T]) decode(name string, r *row) (Row[T], bool) {
	if r == nil {
		return Row[T]{}, false
	}
	if r.decoded == nil {
		value := new(T)
		r.decoded = value
		if err := json.Unmarshal(r.raw, value); err != nil {
			t.store.log.Warn("ignoring a damaged document", "key", t.Key(name), "error", err)
			r.decoded = err
		}
	}
	value, ok := r.decoded.(*T)
	if !ok {
		return Row[T]{}, false
	}
	return Row[T]{name, *value, r.version}, true
}

// Changed returns a channel that is closed when a row next changes. Call it before reading.
func (t *Table[T]) Changed() <-chan struct{} {
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	return t.store.table(t.kind).changed.wait()
}

// Key returns a row's key in etcd.
func (t *Table[T]) Key(name string) string { return t.store.rowKey(t.kind, name) }

// PutOp returns the write of a row, for Store.Commit.
func (t *Table[T]) PutOp(name string, document T, options ...clientv3.OpOption) clientv3.Op {
	return put(t.Key(name), document, options...)
}

// Put writes a row. Like the other writes, it returns once the mirror shows it.
func (t *Table[T]) Put(ctx context.Context, name string, document T, options ...clientv3.OpOption) error {
	return t.store.Commit(ctx, nil, t.PutOp(name, document, options...))
}

// PutIf writes a row that is still at version, or is absent if version is 0.
func (t *Table[T]) PutIf(ctx context.Context, name string, document T, version int64, options ...clientv3.OpOption) error {
	return t.store.Commit(ctx, []clientv3.Cmp{unchanged(t.Key(name), version)}, t.PutOp(name, document, options...))
}

// Delete removes a row, if it is there.
func (t *Table[T]) Delete(ctx context.Context, name string) error {
	return t.store.Commit(ctx, nil, clientv3.OpDelete(t.Key(name)))
}

// DeleteIf removes a row that is still at version.
func (t *Table[T]) DeleteIf(ctx context.Context, name string, version int64) error {
	return t.store.Commit(ctx, []clientv3.Cmp{unchanged(t.Key(name), version)}, clientv3.OpDelete(t.Key(name)))
}

// Commit writes rows in one transaction, or returns ErrChanged if a condition does not hold.
func (s *Store) Commit(ctx context.Context, conditions []clientv3.Cmp, ops ...clientv3.Op) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	result, err := s.client.Txn(ctx).If(conditions...).Then(ops...).Commit()
	if err != nil {
		return unavailable(err)
	}
	_ = s.awaitRevision(ctx, result.Header.Revision) // the outcome stands even if the mirror is slow
	if !result.Succeeded {
		return ErrChanged
	}
	return nil
}
