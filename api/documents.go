package api

import (
	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

// Page is part of a list.
type Page[T any] = status.Page[T]

// HostQuery selects a page of hosts, which are sorted by name.
type HostQuery = status.HostQuery

// PairQuery selects a page of pairs. An empty field selects everything.
type PairQuery = status.PairQuery

// RolloutState says how far a host has got with a revision.
type RolloutState = status.RolloutState

// The states of a host in a rollout.
const (
	Confirmed = status.Confirmed // its switch has confirmed the revision, or a later one
	Pending   = status.Pending
	Failing   = status.Failing // a bridge is refused or failing
	Offline   = status.Offline // it will catch up when it returns
)

// Rollout says which hosts have confirmed a revision.
type Rollout = status.Rollout

// HostRollout is one host's part in a rollout.
type HostRollout = status.HostRollout

// Summary is the whole fleet in a few numbers.
type Summary = status.Summary

// Controller is one running controller.
type Controller = status.Controller

// Change is one write. One of its fields is set.
type Change = spec.Change

// PolicyRevision is the policy as someone once wrote it.
type PolicyRevision = spec.PolicyRevision

// BackupFormat is the version of Backup that this release writes.
const BackupFormat = spec.BackupFormat

// Backup is all that operators have said, at one revision.
type Backup = spec.Backup

// Receipt is the part that the answers to all writes share.
type Receipt struct {
	// Revision is the fleet's revision after the write.
	Revision int64 `json:"revision"`
	// Laggards are the connected hosts that had not confirmed the write when its wait ran out.
	Laggards []HostRollout `json:"laggards,omitempty"`
	// LateSwitches is as in Rollout. It too is filled only after a wait.
	LateSwitches []string `json:"late_switches,omitempty"`
}
