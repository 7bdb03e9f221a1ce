package boost

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// Command is the argument with which a Supervisor starts its own program
// again. The program must then call Serve.
const Command = "booster"

// processName does not contain the daemon's, so that killing the daemon by
// name leaves the booster to clean up.
const processName = "sf-booster"

// cpuClock is a taskClock.
type cpuClock interface {
	read() (time.Duration, error)
	setAlarm(period time.Duration) error
	awaitAlarm() (time.Duration, error)
	interrupt()
	close()
}

// kernel is the booster's privileged system calls.
type kernel struct {
	becomeRealTime func() error
	openClock      func(tid int) (cpuClock, error)
	promote        func(tid int) error
	demote         func(tid int, resetOnFork bool) error
}

type booster struct {
	kernel  kernel
	budget  Budget
	started time.Time
	// release stops managing a thread, by its number, and waits until the
	// thread is back in the fair class.
	release map[int]func()

	mu      sync.Mutex
	stats   Stats
	dropped map[int]error
}

// Serve is the booster, whose standard input is its supervisor. It returns when
// that has gone, with every thread back in the fair class.
func Serve() error {
	// A signal to the whole service must not end us before the threads are back.
	signal.Ignore(unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGQUIT, unix.SIGPIPE)
	_ = setting.WriteFile("/proc/self/comm", processName) // only a courtesy to ps
	supervisor, err := net.FileConn(os.Stdin)
	if err != nil {
		return fmt.Errorf("only `smallfirst-host run` can start the booster: %w", err)
	}
	return serve(supervisor, kernel{becomeRealTime, openTaskClock, promote, demote})
}

func serve(supervisor io.ReadWriter, k kernel) error {
	b := &booster{kernel: k, started: time.Now(), release: map[int]func(){}, dropped: map[int]error{}}
	defer func() {
		for tid := range b.release {
			b.remove(tid)
		}
	}()
	for {
		var asked request
		err := receive(supervisor, &asked)
		if err == nil {
			err = send(supervisor, b.answer(asked))
		}
		if errors.Is(err, io.EOF) || errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (b *booster) answer(asked request) (answer reply) {
	var err error
	switch {
	case asked.Budget != nil:
		b.budget, err = *asked.Budget, b.kernel.becomeRealTime()
	case asked.Add != nil:
		err = b.add(*asked.Add)
	case asked.Remove != 0:
		b.remove(asked.Remove)
	default:
		answer.Dropped, err = b.takeDropped()
	}
	if err != nil {
		answer.Error = err.Error()
	}
	b.update(func() { answer.Stats = b.stats })
	answer.Stats.Threads = len(b.release)
	return answer
}

func (b *booster) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
}

func (b *booster) takeDropped() (tid int, err error) {
	b.update(func() {
		for tid, err = range b.dropped {
			break
		}
	})
	b.remove(tid)
	return tid, err
}

func (b *booster) add(m managedThread) error {
	b.remove(m.TID)
	clock, err := b.kernel.openClock(m.TID)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	b.release[m.TID] = func() {
		cancel()
		clock.interrupt()
		<-done
		go clock.close() // slow in the kernel, and other threads may be waiting
	}
	go func() {
		defer close(done)
		if err := b.enforce(ctx, m, clock); ctx.Err() == nil {
			b.update(func() { b.dropped[m.TID] = err })
		}
	}()
	return nil
}

func (b *booster) remove(tid int) {
	if release := b.release[tid]; release != nil {
		release()
		delete(b.release, tid)
		b.update(func() { delete(b.dropped, tid) })
	}
}

// enforce moves a thread between the classes, until ctx ends or the
// budget cannot be enforced. The thread starts as heavy, and has to show that
// it is light.
func (b *booster) enforce(ctx context.Context, m managedThread, clock cpuClock) error {
	a := bucket{last: sample{at: time.Since(b.started)}}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(a.recheckAfter(b.budget)):
		}
		used, err := clock.read()
		if err != nil {
			return err
		}
		if a = a.recheck(b.budget, sample{time.Since(b.started), used}); a.boosted {
			if a, err = b.boost(m, clock, a); err != nil {
				return err
			}
		}
	}
}

// boost keeps the thread real-time until its tokens run out.
func (b *booster) boost(m managedThread, clock cpuClock, a bucket) (_ bucket, err error) {
	// A thread that has ended looks quiet, and its number may be another's.
	if err := errors.Join(m.Verify(), clock.setAlarm(a.alarm(b.budget))); err != nil {
		return a, err
	}
	if err := b.kernel.promote(m.TID); err != nil {
		return a, err
	}
	b.update(func() { b.stats.Promotions++; b.stats.Boosted++ })
	defer b.update(func() { b.stats.Boosted-- })
	for err == nil {
		var used time.Duration
		if used, err = clock.awaitAlarm(); err != nil {
			break
		}
		if a = a.charge(b.budget, sample{time.Since(b.started), used}); !a.boosted {
			b.update(func() { b.stats.Demotions++ })
			break
		}
		err = clock.setAlarm(a.alarm(b.budget))
	}
	return a, errors.Join(err, b.kernel.demote(m.TID, m.ResetOnFork), clock.setAlarm(never))
}
