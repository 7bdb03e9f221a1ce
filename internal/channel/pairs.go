package channel

import (
	"context"
	"errors"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
)

const maxPairBytes = 128 << 20

// pairRequest is the one that a session has open. An agent that leaves it unanswered loses its connection.
type pairRequest struct {
	number  uint64
	pairs   []status.Pair
	bytes   int
	done    chan struct{}
	overdue *time.Timer
}

// Pairs asks the agent for its pairs. Once ctx has ended a recent answer will do, and an agent
// that is slow to answer leaves us with its last.
func (s *Session) Pairs(ctx context.Context) []status.Pair {
	const patience, recent = time.Second, 10 * time.Second
	s.mu.Lock()
	last, lastAt := s.pairs, s.pairsAt
	s.mu.Unlock()
	if ctx.Err() != nil && time.Since(lastAt) < recent {
		return last
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	select {
	case s.asking <- struct{}{}:
	case <-ctx.Done():
		return last
	case <-s.Done():
		return nil
	}
	request := &pairRequest{done: make(chan struct{})}
	request.overdue = time.AfterFunc(4*silence, func() { s.end(errors.New("the agent does not list its pairs")) })
	s.post(func(m *down) {
		s.requests++
		request.number, s.request, m.AskPairs = s.requests, request, s.requests
	})
	select {
	case <-request.done:
		return request.pairs
	case <-ctx.Done():
	case <-s.Done():
		request.overdue.Stop()
	}
	return last
}

func (s *Session) takePairs(batch pairBatch, size int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	request := s.request
	if request == nil || request.number != batch.Request || len(batch.Items) == 0 && !batch.Last {
		return errors.New("it sends pairs that nobody asked for")
	}
	if request.bytes += size; request.bytes > maxPairBytes || len(request.pairs)+len(batch.Items) > maxPairs {
		return errors.New("it sends too many pairs")
	}
	for _, p := range batch.Items {
		p.Host = s.Name
		request.pairs = append(request.pairs, p)
	}
	if batch.Last {
		request.overdue.Stop()
		s.request, s.pairs, s.pairsAt = nil, request.pairs, time.Now()
		close(request.done)
		<-s.asking
	}
	return nil
}
