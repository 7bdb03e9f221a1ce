package agent

import (
	"context"
	"errors"
	"sync"

	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// writer waits for the disk and for Open vSwitch's database, so that no new guest has to.
type writer struct {
	stateDir string
	database *database
	// done is raised when the outcome has changed.
	due, done wake.Signal

	mu   sync.Mutex
	job  job
	last outcome
}

type job struct {
	record lastpolicy.Record
	// rows are nil to leave them as they are.
	rows map[ovsdb.UUID]queues.Want
}

type outcome struct {
	// policy is the last that was saved, or that fileErr is about.
	policy           *lastpolicy.Policy
	fileErr, rowsErr error
}

func newWriter(stateDir string, db *database) *writer {
	return &writer{stateDir: stateDir, database: db, due: wake.NewSignal(), done: wake.NewSignal()}
}

// want is also what makes the writer try again.
func (w *writer) want(j job) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.job = j
	w.due.Raise()
}

func (w *writer) outcome() outcome {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.last
}

func (w *writer) run(ctx context.Context) {
	var saved lastpolicy.Record
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.due:
		}
		w.mu.Lock()
		j, was := w.job, w.last
		w.mu.Unlock()
		now := outcome{policy: j.record.Policy}
		if j.record != saved {
			if now.fileErr = j.record.Save(w.stateDir); now.fileErr == nil {
				saved = j.record
			}
		}
		if j.rows != nil {
			// After a conflict the database announces a change, and so the next try.
			if err := w.database.writeRows(ctx, j.rows); !errors.Is(err, ovsdb.ErrConflict) {
				now.rowsErr = err
			}
		}
		w.mu.Lock()
		w.last = now
		w.mu.Unlock()
		if now.policy != was.policy || (now.fileErr == nil) != (was.fileErr == nil) || (now.rowsErr == nil) != (was.rowsErr == nil) {
			w.done.Raise()
		}
	}
}
