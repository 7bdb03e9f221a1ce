// Package vswitch reads, from the host's own OVSDB, what the operator and the
// controller have said that concerns the helper. It writes nothing.
package vswitch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"syscall"
	"time"

	"github.com/smallfirst/smallfirst/ovsdb"
)

// ErrNotRunning means that nothing answers at the database's socket.
var ErrNotRunning = errors.New("Open vSwitch is not running") //nolint:staticcheck // a proper name

// ErrStale comes with a View that is the last one seen, because the connection was lost.
var ErrStale = errors.New("lost the connection to OVSDB, and working from its last state")

// Follower keeps a connection to the database in a run directory.
type Follower struct {
	RunDir string

	client *ovsdb.Client
}

// View returns the database as it is now, connecting if need be. If it cannot
// connect again, it returns the last state that it saw, with ErrStale and the cause.
func (f *Follower) View(ctx context.Context) (View, error) {
	if f.client == nil || f.client.Err() != nil {
		client, err := Connect(ctx, f.RunDir)
		if err != nil && f.client == nil {
			return View{}, err
		}
		if err != nil {
			return newView(f.client.Snapshot()), fmt.Errorf("%w: %w", ErrStale, err)
		}
		f.Close()
		f.client = client
	}
	return newView(f.client.Snapshot()), nil
}

// Connect returns a client that monitors the database in a run directory.
func Connect(ctx context.Context, runDir string) (*ovsdb.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	socket := filepath.Join(runDir, "db.sock")
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%w at %s", ErrNotRunning, socket)
	}
	if err != nil {
		return nil, err
	}
	client := ovsdb.NewClient(conn)
	if err := client.Monitor(ctx); err != nil {
		client.Close()
		return nil, fmt.Errorf("%s: %w", socket, err)
	}
	return client, nil
}

// Changed is signalled when View has something new. It is nil before the first
// connection.
func (f *Follower) Changed() <-chan struct{} {
	if f.client == nil {
		return nil
	}
	return f.client.Changed()
}

// Close ends the connection.
func (f *Follower) Close() {
	if f.client != nil {
		f.client.Close()
	}
}
