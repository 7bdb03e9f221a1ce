package status

import "errors"

// The ways in which a read or a write fails. Lower layers wrap them, and package api turns each
// into an HTTP status.
var (
	ErrNotFound    = errors.New("not found")
	ErrConflict    = errors.New("conflict")
	ErrUnavailable = errors.New("the store is unavailable")
	ErrSwitch      = errors.New("cannot read switch")
)
