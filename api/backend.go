package api

import (
	"context"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// Errors that a Store or a Fleet wraps, and that a *Problem from the Client matches with errors.Is.
var (
	ErrNotFound    = status.ErrNotFound    // 404
	ErrConflict    = status.ErrConflict    // 409
	ErrUnavailable = status.ErrUnavailable // 503
)

// Store keeps what operators have said, for the handler. A write returns the fleet's new revision
// once it is on disk. Its callback sees the newest intent, may be called more than once, and stops
// the write by returning an error.
type Store interface {
	// Intent returns the newest intent. While the store cannot be reached it returns the last one
	// that it saw, if any, together with ErrUnavailable.
	Intent(ctx context.Context) (*policy.Intent, error)
	Update(ctx context.Context, author string, decide func(*policy.Intent) (Change, error)) (int64, error)
	ReplaceVMs(ctx context.Context, vms []policy.VM, check func(*policy.Intent) error) (int64, error)
	// PolicyRevisions returns the policies that are still remembered, newest first.
	PolicyRevisions() []PolicyRevision
	Backup(ctx context.Context) (Backup, error)
	Restore(ctx context.Context, author string, backup Backup, check func(*policy.Intent) error) (int64, error)
}

// Fleet reports on the hosts of all controllers, for the handler.
type Fleet interface {
	Summary(ctx context.Context) Summary
	Hosts(ctx context.Context, query HostQuery) Page[Host]
	Host(ctx context.Context, name string) (Host, error)
	// ForgetHost drops the record of a host that is offline.
	ForgetHost(ctx context.Context, name string) error
	Pairs(ctx context.Context, query PairQuery) (Page[Pair], error)
	// AwaitRollout returns when the rollout is complete or ctx ends, which it may already have.
	AwaitRollout(ctx context.Context, revision int64) Rollout
}
