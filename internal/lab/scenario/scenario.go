// Package scenario is the life of one test or benchmark: its clean-ups, its
// temporary files, its waits, and how a step that fails ends it.
package scenario

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Patience is how long a scenario waits for anything that should happen at once. It
// allows for a loaded machine and for emulation.
const Patience = 60 * time.Second

// A Scenario owns what its steps make, until it is closed.
type Scenario struct {
	ctx    context.Context
	cancel context.CancelFunc
	fatal  func(error)
	dir    string

	mu       sync.Mutex
	cleanups []func()
	serials  map[string]int
}

// New starts a scenario. A step that fails calls fatal, which must not return.
func New(ctx context.Context, fatal func(error)) (*Scenario, error) {
	dir, removeDir, err := tempDir()
	if err != nil {
		return nil, err
	}
	s := &Scenario{fatal: fatal, dir: dir, serials: map[string]int{}}
	s.Defer(removeDir)
	s.ctx, s.cancel = context.WithCancel(ctx)
	return s, nil
}

// Close ends the scenario's processes and releases all that it holds.
func (s *Scenario) Close() {
	s.cancel()
	s.mu.Lock()
	cleanups := s.cleanups
	s.cleanups = nil
	s.mu.Unlock()
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
}

// Defer runs cleanup when the scenario closes, latest first.
func (s *Scenario) Defer(cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, cleanup)
}

// Context is done once the scenario is interrupted or closed.
func (s *Scenario) Context() context.Context { return s.ctx }

// Check ends the scenario if err is not nil.
func (s *Scenario) Check(err error) {
	if err != nil {
		s.fatal(err)
	}
}

// Checkf is Check, with words on what was being done.
func (s *Scenario) Checkf(err error, format string, args ...any) {
	if err != nil {
		s.fatal(fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), err))
	}
}

// Path names a new file that is removed with the scenario.
func (s *Scenario) Path(name string) string {
	return filepath.Join(s.dir, fmt.Sprintf("%d-%s", s.Next("file"), name))
}

// Dir makes a new directory that is removed with the scenario.
func (s *Scenario) Dir(name string) string {
	dir := s.Path(name)
	s.Check(os.Mkdir(dir, 0o700))
	return dir
}

// Eventually waits until condition returns nil. After Patience it ends the
// scenario with the condition's last error. It returns how long it waited.
func (s *Scenario) Eventually(what string, condition func() error) time.Duration {
	start := time.Now()
	for {
		err := condition()
		waited := time.Since(start)
		if err == nil {
			return waited
		}
		if waited > Patience {
			s.Checkf(err, "waited %s for %s", Patience, what)
		}
		s.Sleep(min(5*time.Millisecond+waited/10, 250*time.Millisecond))
	}
}

// Sleep lets time pass, and ends the scenario if it is interrupted.
func (s *Scenario) Sleep(d time.Duration) {
	s.Check(Sleep(s.ctx, d))
}

// Sleep waits for d, or returns the error of a context that ends sooner.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err()
}

// Next counts things of one kind, from 1.
func (s *Scenario) Next(kind string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.serials[kind]++
	return s.serials[kind]
}
