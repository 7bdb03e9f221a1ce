// Package netdump repeats a netlink listing that a change elsewhere has cut short.
package netdump

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// Retry calls dump until it is not interrupted, at most so many times.
func Retry[T any](tries int, dump func() (T, error)) (result T, err error) {
	for range tries {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}
