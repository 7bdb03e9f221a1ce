package boost

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// A supervisor starts its own program as the booster, which here is this test.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == Command {
		fakeBooster()
		return
	}
	m.Run()
}

// The fake booster's faults, chosen by the budget's burst.
const (
	noFault time.Duration = iota
	cannotStart
	dropsEveryThread
)

// fakeBooster keeps a list of threads, and changes none.
func fakeBooster() {
	var fault time.Duration
	threads := map[int]bool{}
	for {
		var asked request
		var answer reply
		switch err := receive(os.Stdin, &asked); {
		case err != nil:
			return
		case asked.Budget != nil:
			if fault = asked.Budget.Burst; fault == cannotStart {
				answer.Error = "cannot run real-time"
			}
		case asked.Add != nil:
			threads[asked.Add.TID] = true
		case asked.Remove == 0 && fault == dropsEveryThread:
			for tid := range threads {
				answer.Dropped, answer.Error = tid, "refused"
			}
		}
		delete(threads, max(asked.Remove, answer.Dropped))
		answer.Stats.Threads = len(threads)
		_ = send(os.Stdin, answer)
	}
}

type fixture struct {
	*Supervisor
	t       *testing.T
	journal *setting.Journal
}

func newFixture(t *testing.T, fault time.Duration) fixture {
	journal, err := setting.Open(t.TempDir(), Kinds())
	check(t, err)
	s := NewSupervisor(Budget{Share: 0.1, Burst: fault}, slog.New(slog.DiscardHandler))
	s.replyTimeout = time.Minute // the fake is not real-time
	t.Cleanup(func() {
		s.stop()
		journal.Close()
	})
	return fixture{s, t, journal}
}

func startThread(t *testing.T) sched.Thread {
	process := exec.Command("sleep", "600")
	check(t, process.Start())
	t.Cleanup(func() { _, _ = process.Process.Kill(), process.Wait() })
	id, err := sched.Identify(process.Process.Pid)
	check(t, err)
	return sched.Thread{ID: id, PID: id.TID}
}

// pass applies the plan, and checks how many threads the booster then has.
func (f fixture) pass(want int, threads ...sched.Thread) []setting.Result {
	f.t.Helper()
	results, err := f.journal.Apply(f.Plan(threads, f.journal))
	check(f.t, err)
	if got := f.Stats().Threads; got != want {
		f.t.Fatalf("the booster has %d threads, want %d: %+v", got, want, results)
	}
	return results
}

func TestTheBoosterGetsExactlyTheWantedFairThreads(t *testing.T) {
	f := newFixture(t, noFault)
	a, b := startThread(t), startThread(t)
	if f.pass(0); f.process != nil {
		t.Error("a booster runs with nothing to do")
	}
	f.pass(2, a, b)
	f.pass(1, b)
	check(t, sched.SetPolicy(b.TID, unix.SCHED_BATCH, 0))
	if r := f.pass(0, b)[0]; r.State != setting.Unavailable || r.Reason != sched.NotOurs || r.Present != "SCHED_BATCH" {
		t.Errorf("a thread in someone else's class: %+v", r)
	}
	if err := promote(b.TID); !errors.Is(err, errNotOurs) {
		t.Errorf("promoting it: %v", err)
	}
	check(t, classKnob{b.ID}.Restore(setting.Value{}))
	if now, _ := (classKnob{b.ID}).Read(); now.Text != "SCHED_BATCH" {
		t.Errorf("a restore made it %s", now.Text)
	}
}

func TestABoostIsOursOnlyIfTheJournalHasIt(t *testing.T) {
	f := newFixture(t, noFault)
	recorded, unrecorded := startThread(t), startThread(t)
	check(t, sched.SetPolicy(recorded.TID, unix.SCHED_NORMAL|unix.SCHED_RESET_ON_FORK, 0))
	f.pass(1, recorded)
	f.stop()
	f.attributes = func(int) (*unix.SchedAttr, error) {
		return &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: boostPriority, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, nil
	}
	f.pass(1, recorded, unrecorded)
	if got, want := f.threads[recorded.TID], (managedThread{recorded.ID, true}); got != want {
		t.Errorf("the booster has %+v, want %+v", f.threads, want)
	}
}

func TestABoosterThatDiesOrHangsIsReplaced(t *testing.T) {
	f, thread := newFixture(t, noFault), startThread(t)
	for signal, state := range map[unix.Signal]int{unix.SIGKILL: unix.WEXITED, unix.SIGSTOP: unix.WSTOPPED} {
		f.pass(1, thread)
		check(t, f.process.Process.Signal(signal))
		for errors.Is(unix.Waitid(unix.P_PID, f.process.Process.Pid, new(unix.Siginfo), state|unix.WNOWAIT, nil), unix.EINTR) {
			continue
		}
		f.replyTimeout = time.Millisecond
		if f.check(); f.process != nil || len(f.threads) > 0 {
			t.Fatalf("after %v the booster still has %v", signal, f.threads)
		}
		f.replyTimeout = time.Minute
	}
	f.pass(1, thread)

	stopped, stop := context.WithCancel(t.Context())
	stop()
	if f.Run(stopped); f.process != nil {
		t.Error("the booster outlived its supervisor")
	}
}

func TestARefusalIsReportedAndNotRetriedAtOnce(t *testing.T) {
	thread := startThread(t)
	wantFailure := func(f fixture, reason string) {
		t.Helper()
		if r := f.pass(0, thread)[0]; r.State != setting.Failed || !strings.Contains(r.Reason, reason) {
			t.Errorf("got %+v, want %q", r, reason)
		}
	}
	f := newFixture(t, cannotStart)
	wantFailure(f, "cannot run real-time")
	f.budget.Burst = noFault
	wantFailure(f, "cannot run real-time")
	f.refused[0] = refusal{at: time.Now().Add(-retryAfter)}
	f.pass(1, thread)

	f = newFixture(t, dropsEveryThread)
	f.pass(1, thread)
	f.check()
	wantFailure(f, "refused")
}
