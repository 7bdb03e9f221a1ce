package boost

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/sched"
)

// fakeThread is a thread's CPU clock and class.
type fakeThread struct {
	alarms      chan time.Duration
	interrupted chan struct{}
	refusal     error

	mu      sync.Mutex
	used    time.Duration
	changes []string
}

func newFakeThread() *fakeThread {
	return &fakeThread{alarms: make(chan time.Duration), interrupted: make(chan struct{})}
}

func (f *fakeThread) use(cpu time.Duration) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.used += cpu
	return f.used
}

func (f *fakeThread) read() (time.Duration, error) { return f.use(0), nil }
func (f *fakeThread) setAlarm(time.Duration) error { return nil }
func (f *fakeThread) interrupt()                   { close(f.interrupted) }
func (f *fakeThread) close()                       {}

func (f *fakeThread) awaitAlarm() (time.Duration, error) {
	select {
	case used := <-f.alarms:
		return used, nil
	case <-f.interrupted:
		return 0, os.ErrDeadlineExceeded
	}
}

func (f *fakeThread) record(change string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changes = append(f.changes, change)
	return f.refusal
}

func (f *fakeThread) kernel() kernel {
	return kernel{
		becomeRealTime: func() error { return nil },
		openClock:      func(int) (cpuClock, error) { return f, nil },
		promote:        func(int) error { return f.record("promote") },
		demote:         func(_ int, resetOnFork bool) error { return f.record(fmt.Sprint("demote ", resetOnFork)) },
	}
}

// wantAfter lets time pass, and checks the changes of class since the last call.
func (f *fakeThread) wantAfter(t *testing.T, d time.Duration, want ...string) {
	t.Helper()
	time.Sleep(d)
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Equal(f.changes, want) {
		t.Fatalf("the changes of class are %q, want %q", f.changes, want)
	}
	f.changes = nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startBooster returns a way to ask it, and the supervisor's end of their socket.
func startBooster(t *testing.T, thread *fakeThread) (ask func(request) reply, socket net.Conn) {
	socket, far := net.Pipe()
	ended := make(chan error)
	go func() { ended <- serve(far, thread.kernel()) }()
	t.Cleanup(func() { check(t, errors.Join(socket.Close(), <-ended)) })
	ask = func(r request) (answer reply) {
		check(t, errors.Join(send(socket, r), receive(socket, &answer)))
		return answer
	}
	ask(request{Budget: &testBudget})
	return ask, socket
}

func ownID(t *testing.T) sched.ID {
	id, err := sched.Identify(os.Getpid())
	check(t, err)
	return id
}

func TestAThreadIsBoostedWhileLightAndUntilTheSupervisorGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		thread := newFakeThread()
		ask, socket := startBooster(t, thread)
		ask(request{Add: &managedThread{ownID(t), true}})
		thread.wantAfter(t, 9*time.Millisecond)
		thread.wantAfter(t, time.Millisecond, "promote")

		thread.alarms <- thread.use(testBudget.Burst / 2)
		thread.wantAfter(t, 0)
		thread.alarms <- thread.use(testBudget.Burst / 2)
		thread.wantAfter(t, 0, "demote true")

		thread.use(2 * time.Millisecond) // twice its share, so the next wait doubles
		thread.wantAfter(t, 29*time.Millisecond)
		thread.wantAfter(t, time.Millisecond, "promote")
		if got, want := ask(request{}).Stats, (Stats{Threads: 1, Boosted: 1, Promotions: 2, Demotions: 1}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
		socket.Close()
		thread.wantAfter(t, time.Second, "demote true")
	})
}

func TestARemovedThreadIsDemoted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		thread := newFakeThread()
		ask, _ := startBooster(t, thread)
		ask(request{Add: &managedThread{ID: ownID(t)}})
		thread.wantAfter(t, time.Second, "promote")
		if got := ask(request{Remove: os.Getpid()}).Stats; got != (Stats{Promotions: 1}) {
			t.Errorf("got %+v", got)
		}
		thread.wantAfter(t, time.Second, "demote false")
	})
}

func TestAThreadThatCannotBeBoostedIsDroppedOnce(t *testing.T) {
	id := ownID(t)
	for want, c := range map[string]struct {
		id       sched.ID
		attempts []string
	}{
		"refused":          {id, []string{"promote"}},
		"no longer exists": {sched.ID{TID: id.TID, Started: id.Started + 1}, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			thread := newFakeThread()
			thread.refusal = errors.New("refused")
			ask, _ := startBooster(t, thread)
			ask(request{Add: &managedThread{ID: c.id}})
			thread.wantAfter(t, time.Second, c.attempts...)
			if first, second := ask(request{}), ask(request{}); first != (reply{Error: want, Dropped: id.TID}) || second != (reply{}) {
				t.Errorf("got %+v and then %+v", first, second)
			}
		})
	}
}
