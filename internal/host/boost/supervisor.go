package boost

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/sched"
)

// A booster that hangs is noticed within the sum of the first two.
const (
	checkEvery   = 400 * time.Millisecond
	replyTimeout = 400 * time.Millisecond
	startTimeout = 30 * time.Second
	// retryAfter spaces out attempts that the kernel has refused.
	retryAfter = 30 * time.Second
)

// Supervisor starts the booster when there is a thread for it, and takes every
// boost back if the booster dies or hangs.
type Supervisor struct {
	budget       Budget
	log          *slog.Logger
	attributes   func(tid int) (*unix.SchedAttr, error)
	replyTimeout time.Duration

	mu      sync.Mutex
	process *exec.Cmd // nil while there is no booster
	socket  *os.File
	threads map[int]managedThread
	refused map[int]refusal // by thread number; 0 is the booster itself
	stats   Stats
}

type refusal struct {
	err error
	at  time.Time
}

// NewSupervisor returns a supervisor, which must be Run.
func NewSupervisor(budget Budget, log *slog.Logger) *Supervisor {
	return &Supervisor{budget: budget, log: log, attributes: sched.Attributes, replyTimeout: replyTimeout, threads: map[int]managedThread{}, refused: map[int]refusal{}}
}

// Run watches the booster until ctx ends, and then ends every boost.
func (s *Supervisor) Run(ctx context.Context) {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.check()
		case <-ctx.Done():
			s.mu.Lock()
			defer s.mu.Unlock()
			s.stop()
			return
		}
	}
}

// Stats returns the counts of the present booster, as last reported.
func (s *Supervisor) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stats
}

func (s *Supervisor) check() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.process != nil {
		answer, err := s.call(request{}, s.replyTimeout)
		if answer.Dropped == 0 {
			return
		}
		delete(s.threads, answer.Dropped)
		s.refused[answer.Dropped] = refusal{err, time.Now()}
	}
}

// add hands a thread to the booster, unless it has it already.
func (s *Supervisor) add(m managedThread) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.threads[m.TID].ID == m.ID {
		return nil
	}
	for _, tid := range []int{0, m.TID} {
		if refusal, ok := s.refused[tid]; ok && time.Since(refusal.at) < retryAfter {
			return refusal.err
		}
	}
	// A boost may be left from a helper that was killed whole.
	if err := demote(m.TID, m.ResetOnFork); err != nil {
		return err
	}
	if s.process == nil {
		if err := s.start(); err != nil {
			s.refused[0] = refusal{err, time.Now()}
			return err
		}
	}
	// The booster may promote the thread and die before it replies.
	s.threads[m.TID] = m
	_, err := s.call(request{Add: &m}, s.replyTimeout)
	if err != nil {
		delete(s.threads, m.TID)
	}
	return err
}

// keepOnly takes all other threads away from the booster.
func (s *Supervisor) keepOnly(wanted map[int]sched.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for tid, m := range s.threads {
		if wanted[tid] != m.ID {
			_, _ = s.call(request{Remove: tid}, s.replyTimeout) // a failure demotes it too
			delete(s.threads, tid)
		}
	}
	for tid := range s.refused {
		if _, ok := wanted[tid]; !ok && tid != 0 {
			delete(s.refused, tid)
		}
	}
}

func (s *Supervisor) start() error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	far := os.NewFile(uintptr(pair[1]), "supervisor")
	process := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{processName, Command}, Stdin: far, Stderr: os.Stderr,
		// With one processor, an alarm wakes one thread.
		Env: []string{"GOMAXPROCS=1"},
		// Killing the daemon's process group must spare the booster.
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = process.Start()
	far.Close()
	if err != nil {
		unix.Close(pair[0])
		return fmt.Errorf("starting the booster: %w", err)
	}
	s.process, s.socket = process, os.NewFile(uintptr(pair[0]), "booster")
	if _, err := s.call(request{Budget: &s.budget}, startTimeout); err != nil {
		s.stop()
		return err
	}
	return nil
}

// stop demotes twice: at once, because the kernel can be slow to close the
// booster's clocks, and again when the booster can promote no more.
func (s *Supervisor) stop() {
	if s.process == nil {
		return
	}
	_ = s.process.Process.Kill() // it may be dead already
	s.demoteAll()
	_ = s.process.Wait() // says only that it was killed
	s.demoteAll()
	s.socket.Close()
	clear(s.threads)
	s.process, s.stats = nil, Stats{}
}

func (s *Supervisor) demoteAll() {
	for _, m := range s.threads {
		if m.Verify() == nil {
			_ = demote(m.TID, m.ResetOnFork) // go on to the others
		}
	}
}

// call stops a booster that does not reply.
func (s *Supervisor) call(asked request, timeout time.Duration) (answer reply, err error) {
	if err = send(s.socket, asked); err == nil {
		if err = awaitPacket(s.socket, timeout); err == nil {
			err = receive(s.socket, &answer)
		}
	}
	if err != nil {
		s.log.Error("lost the booster; taking every boost back until it restarts", "error", err)
		s.stop()
		return reply{}, fmt.Errorf("lost the booster: %w", err)
	}
	if s.stats = answer.Stats; answer.Error != "" {
		return answer, errors.New(answer.Error)
	}
	return answer, nil
}

// awaitPacket does not use a deadline of Go's, which would expire with the
// reply waiting whenever it is we who were kept from running.
func awaitPacket(socket *os.File, timeout time.Duration) error {
	for {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(socket.Fd()), Events: unix.POLLIN}}, int(timeout.Milliseconds()))
		switch {
		case errors.Is(err, unix.EINTR):
		case err == nil && ready == 0:
			return fmt.Errorf("no reply in %v", timeout)
		default:
			return err
		}
	}
}
