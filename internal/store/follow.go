package store

import (
	"context"
	"errors"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	probeInterval = time.Second
	retryPause    = 100 * time.Millisecond
)

// follow keeps the mirror current until ctx ends.
func (s *Store) follow(ctx context.Context) {
	loaded := s.Current() != nil
	for ctx.Err() == nil {
		if loaded {
			loaded = s.watch(ctx) == nil
			continue
		}
		loading, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), bulkTimeout)
		err := s.load(loading)
		cancel()
		if loaded = err == nil; !loaded && ctx.Err() == nil {
			s.setHealth(unavailable(err))
			pause(ctx, 5*retryPause)
		}
	}
}

// watch applies changes until the watch ends. It returns nil if another may go on from there.
func (s *Store) watch(ctx context.Context) error {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	s.mu.Lock()
	from := s.applied + 1
	s.mu.Unlock()

	// Watch blocks while etcd is silent, so only cancelling it can move it to another member.
	asked := make(chan error, 1)
	go func() {
		defer cancel()
		select {
		case <-s.reload:
			asked <- errReload
		case <-s.rewatch:
			asked <- nil
		case <-ctx.Done():
			asked <- nil
		}
	}()
	for answer := range s.client.Watch(ctx, s.prefix, clientv3.WithPrefix(), clientv3.WithRev(from)) {
		switch {
		case answer.CompactRevision != 0:
			return errReload
		case len(answer.Events) > 0:
			if err := s.apply(answer.Events); err != nil {
				return err
			}
		case answer.Err() == nil && answer.IsProgressNotify():
			s.mu.Lock()
			s.applied = max(s.applied, answer.Header.Revision)
			s.advanced.notify()
			s.mu.Unlock()
		}
	}
	pause(ctx, retryPause)
	cancel()
	return <-asked
}

// probe finds out within seconds that etcd, or the member that serves the watch, has gone silent.
func (s *Store) probe(ctx context.Context) {
	for pause(ctx, probeInterval) {
		err := s.Sync(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			s.rewatch.Raise()
		}
		s.setHealth(err)
	}
}

func (s *Store) setHealth(lastErr error) {
	s.mu.Lock()
	before := s.lastErr
	s.lastErr = lastErr
	s.mu.Unlock()
	switch {
	case lastErr != nil && (before == nil || errors.Is(lastErr, errFormat) && !errors.Is(before, errFormat)):
		s.log.Error("writes will fail until the store is back; tagging goes on", "error", lastErr)
	case lastErr == nil && before != nil:
		s.log.Info("the store is back")
	}
}

// Sync returns once the mirror holds every write that was acknowledged, by any controller, before
// the call.
func (s *Store) Sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	s.mu.Lock()
	seen := s.applied
	s.mu.Unlock()
	for {
		// Each attempt goes to the next member, so one silent member does not use up the time.
		attempt, cancel := context.WithTimeout(ctx, syncTimeout/3)
		top, err := s.client.Get(attempt, s.prefix+headKey, clientv3.WithKeysOnly())
		cancel()
		if err != nil {
			if pause(ctx, retryPause) {
				continue
			}
			return unavailable(err)
		}
		if top.Header.Revision >= seen {
			if err := s.awaitRevision(ctx, top.Header.Revision); err != nil {
				return unavailable(err)
			}
			if _, version, _ := s.snapshot(); len(top.Kvs) > 0 && top.Kvs[0].ModRevision <= version {
				return nil
			}
		}
		s.reload.Raise()
		return unavailable(errors.New("etcd's history has been replaced, and is being read again"))
	}
}

// awaitRevision waits for the mirror to get to an etcd revision.
func (s *Store) awaitRevision(ctx context.Context, revision int64) error {
	progress := time.NewTicker(20 * time.Millisecond)
	defer progress.Stop()
	for {
		s.mu.Lock()
		applied, advanced := s.applied, s.advanced.wait()
		s.mu.Unlock()
		if applied >= revision {
			return nil
		}
		select {
		case <-advanced:
		case <-progress.C:
			// The revision may be a write outside the prefix, which the watch reports only as progress.
			_ = s.client.RequestProgress(clientv3.WithRequireLeader(ctx)) // asked again on the next tick
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// pause sleeps, and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
