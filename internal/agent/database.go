package agent

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/ovsdb"
)

const (
	// A host on which no database has answered yet may never have one.
	redialInterval, firstDialInterval = 200 * time.Millisecond, 2 * time.Second
	callTimeout                       = 5 * time.Second
	rowOwner                          = queues.Owner(enrolment.AgentOwner)
)

// database follows Open vSwitch's database, on a host that may have none.
type database struct {
	dial func(context.Context) (*ovsdb.Client, error)
	// missed is raised by whoever sees a sign that there is a database after all.
	changed, missed wake.Signal

	mu     sync.Mutex
	client *ovsdb.Client
}

func newDatabase(dial func(context.Context) (*ovsdb.Client, error)) *database {
	return &database{dial: dial, changed: wake.NewSignal(), missed: wake.NewSignal()}
}

func (d *database) connect(ctx context.Context) (*ovsdb.Client, error) {
	client, err := d.dial(ctx)
	if err == nil {
		d.mu.Lock()
		d.client = client
		d.mu.Unlock()
	}
	return client, err
}

func (d *database) current() *ovsdb.Client {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.client
}

func (d *database) close() {
	if client := d.current(); client != nil {
		client.Close()
	}
}

// follow keeps connecting until ctx ends.
func (d *database) follow(ctx context.Context) {
	defer d.close()
	for client := d.current(); ctx.Err() == nil; client, _ = d.connect(ctx) {
		for client != nil && client.Err() == nil && ctx.Err() == nil {
			d.changed.Raise()
			select {
			case <-client.Changed():
			case <-client.Done():
				d.changed.Raise()
			case <-ctx.Done():
			}
		}
		pause := redialInterval
		if d.current() == nil {
			pause = firstDialInterval
		}
		select {
		case <-time.After(pause):
		case <-d.missed:
		case <-ctx.Done():
		}
	}
}

// snapshot is nil until the database has answered, and its last state while it is not connected.
func (d *database) snapshot() (db *ovsdb.Database, connected bool) {
	client := d.current()
	if client == nil {
		return nil, false
	}
	return new(client.Snapshot()), client.Err() == nil
}

// writeRows takes one step towards a linux-noop row on these ports, and on no others.
func (d *database) writeRows(ctx context.Context, ports map[ovsdb.UUID]queues.Want) error {
	client := d.current()
	if client == nil {
		return vswitch.ErrNotRunning
	}
	operations := rowOwner.Plan(client.Snapshot(), ports)
	if len(operations) == 0 {
		return client.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return client.Transact(ctx, operations...)
}

// removeRows does not need follow.
func (d *database) removeRows(ctx context.Context) (err error) {
	for range 3 {
		if err = d.writeRows(ctx, nil); !errors.Is(err, ovsdb.ErrConflict) {
			break
		}
	}
	return err
}

func hasRows(db *ovsdb.Database) bool {
	if db != nil {
		for _, row := range db.QoS {
			if enrolment.AgentOwner.Owns(row.ExternalIDs) {
				return true
			}
		}
	}
	return false
}
