package channel

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// Session is a controller's end of one agent's stream. It is safe for concurrent use.
type Session struct {
	Hello
	maxPairs int
	life     context.Context
	end      context.CancelCauseFunc
	// changed wakes the controller, and due the sender.
	changed, due wake.Signal
	// asking is held by whoever waits for the agent's pairs.
	asking chan struct{}

	mu     sync.Mutex
	outbox down
	queued bool
	// tenure is nil unless this controller owns the host.
	tenure   *tenure
	requests uint64
	request  *pairRequest
	pairs    []status.Pair
	pairsAt  time.Time
}

func newSession(hello Hello, maxPairs int) *Session {
	s := &Session{Hello: hello, maxPairs: maxPairs, changed: wake.NewSignal(), due: wake.NewSignal(), asking: make(chan struct{}, 1)}
	s.life, s.end = context.WithCancelCause(context.Background())
	return s
}

// Changed is raised when Ownership, Facts or Status has something new.
func (s *Session) Changed() <-chan struct{} { return s.changed }

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.life.Done() }

// Err tells why the session ended, and is nil until then.
func (s *Session) Err() error { return context.Cause(s.life) }

// Close hangs up.
func (s *Session) Close() { s.end(io.ErrClosedPipe) }

// Refuse tells the agent why it is turned away, and waits briefly for it to hang up.
func (s *Session) Refuse(reason string) {
	s.post(func(m *down) { m.Refusal = reason })
	select {
	case <-s.Done():
	case <-time.After(time.Second):
		s.Close()
	}
}

// Queue asks to own the host as soon as no other controller does.
func (s *Session) Queue() { s.post(func(m *down) { m.Queue = true }) }

// Claim takes the host from its owner.
func (s *Session) Claim() { s.post(func(m *down) { m.Claim = true }) }

func (s *Session) post(change func(*down)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.outbox)
	s.due.Raise()
}

// Ownership tells whether this controller owns the host, or whether another is known to.
func (s *Session) Ownership() (ours, anothers bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tenure != nil, s.tenure == nil && s.queued
}

// Facts is nil unless this controller owns the host and has all that it takes to plan. It is
// the same pointer until they change, or a new tenure starts.
func (s *Session) Facts() *plan.Facts {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tenure == nil || !s.tenure.informed {
		return nil
	}
	return s.tenure.facts
}

func (s *Session) serve(stream grpc.ServerStream, conn io.Closer) error {
	// Closing the connection is what frees a send to an agent that has stopped reading.
	defer context.AfterFunc(s.life, func() { _ = conn.Close() })()
	var sender sync.WaitGroup
	defer sender.Wait()
	sender.Go(func() { s.end(s.send(stream)) })
	s.end(s.receive(stream))
	return conn.Close()
}

func (s *Session) receive(stream grpc.ServerStream) error {
	silent := time.AfterFunc(silence, func() { s.end(errors.New("the agent has stopped answering")) })
	defer silent.Stop()
	messages, bytes := rate.NewLimiter(messagesPerSecond, messageBurst), rate.NewLimiter(bytesPerSecond, byteBurst)
	for {
		var data frame
		if err := stream.RecvMsg(&data); err != nil {
			return err
		}
		silent.Reset(silence)
		m, err := decodeUp(data)
		if err != nil {
			return err
		}
		if m.Pairs != nil {
			err = s.takePairs(*m.Pairs, len(data))
		} else if !messages.Allow() || !bytes.AllowN(time.Now(), len(data)) {
			err = fmt.Errorf("it sends more than %d messages or %d bytes a second", messagesPerSecond, bytesPerSecond)
		} else {
			err = s.take(m)
		}
		if err != nil {
			return err
		}
	}
}

func (s *Session) take(m up) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	news := m.Queued != s.queued
	switch s.queued = m.Queued; {
	case m.Tenure == 0 && s.tenure != nil:
		s.tenure, news = nil, true
	case m.Tenure != 0 && (s.tenure == nil || s.tenure.number != m.Tenure):
		s.tenure, news = newTenure(m.Tenure), true
	}
	if s.tenure != nil {
		changed, err := s.tenure.take(m)
		if err != nil {
			return err
		}
		if news = news || changed; len(m.Watch) > 0 {
			s.due.Raise()
		}
	}
	if news {
		s.changed.Raise()
	}
	return nil
}

func (s *Session) send(stream grpc.ServerStream) error {
	beat := time.NewTimer(heartbeat)
	defer beat.Stop()
	for {
		overdue := false
		select {
		case <-s.life.Done():
			return nil
		case <-s.due:
		case <-beat.C:
			overdue = true
		}
		data, err := json.Marshal(s.next())
		if err == nil && (overdue || string(data) != "{}") {
			err = stream.SendMsg(new(frame(data)))
			beat.Reset(heartbeat)
		}
		if err != nil {
			return err
		}
	}
}

func (s *Session) next() down {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.outbox
	if s.outbox = (down{}); s.tenure != nil && s.tenure.fill(&m) {
		s.due.Raise()
	}
	if m.Plan != nil {
		m.MaxPairs = s.maxPairs
	}
	return m
}
