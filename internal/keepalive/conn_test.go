package keepalive

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

// withPeer runs a test on a fake clock. The peer's end has no buffer, so a write
// lasts until the test has read it.
func withPeer(t *testing.T, test func(t *testing.T, c *Conn, peer net.Conn)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ours, peer := net.Pipe()
		c := New(ours, []byte("?"))
		defer c.Close()
		test(t, c, peer)
	})
}

func expect(t *testing.T, peer net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(peer, got); err != nil || string(got) != want {
		t.Fatalf("the peer read %q, %v; want %q", got[:n], err, want)
	}
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func TestDeadlineDuringAWriteKeepsTheConnectionAndTheMessage(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, peer net.Conn) {
		start, result := time.Now(), make(chan error)
		go func() { result <- c.Write(within(t, time.Second), []byte("first")) }()
		expect(t, peer, "fi")
		if err := <-result; !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("the caller got %v after %v", err, time.Since(start))
		}
		go func() { result <- c.Write(t.Context(), []byte("second")) }()
		synctest.Wait()
		if c.Err() != nil {
			t.Fatalf("the connection ended: %v, %v", c.Err(), <-result)
		}
		expect(t, peer, "rstsecond")
		if err := <-result; err != nil {
			t.Error(err)
		}
	})
}

func TestCallerThatGivesUpBeforeItsTurnSendsNothing(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, peer net.Conn) {
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		if err := c.Write(cancelled, []byte("cancelled")); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled caller got %v", err)
		}
		for _, message := range []string{"first", "waiting"} {
			if err := c.Write(within(t, time.Second), []byte(message)); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("%s: got %v", message, err)
			}
		}
		go func() { _ = c.Write(t.Context(), []byte("last")) }()
		expect(t, peer, "firstlast")
	})
}

func TestSlowPeerIsKeptWhileItReads(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, peer net.Conn) {
		const parts, size = 8, 64 << 10
		result := make(chan error, 1)
		go func() { result <- c.Write(t.Context(), bytes.Repeat([]byte("x"), parts*size)) }()
		for part := range parts {
			time.Sleep(writeTimeout - time.Second)
			if _, err := io.CopyN(io.Discard, peer, size); err != nil {
				t.Fatalf("part %d: %v, because %v", part, err, c.Err())
			}
		}
		if err := <-result; err != nil {
			t.Error(err)
		}
	})
}

func TestPeerThatReadsNothingIsDroppedWhateverTheCallersDeadline(t *testing.T) {
	for _, limit := range []time.Duration{time.Second, time.Hour} {
		withPeer(t, func(t *testing.T, c *Conn, _ net.Conn) {
			start := time.Now()
			if c.Write(within(t, limit), []byte("unread")) == nil {
				t.Error("the write succeeded")
			}
			<-c.Done()
			if !errors.Is(c.Err(), os.ErrDeadlineExceeded) || time.Since(start) != writeTimeout {
				t.Errorf("with a deadline of %v: dropped after %v: %v", limit, time.Since(start), c.Err())
			}
		})
	}
}

func TestQuietPeerIsProbedAndKeptOnlyWhileItAnswers(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, peer net.Conn) {
		for range 10 {
			expect(t, peer, "?")
			c.Heard()
		}
		lastHeard := time.Now()
		probes, _ := io.ReadAll(peer)
		if string(probes) != "??" || !errors.Is(c.Err(), ErrSilent) || time.Since(lastHeard) != 10*time.Second {
			t.Errorf("dropped after %v and probes %q: %v", time.Since(lastHeard), probes, c.Err())
		}
	})
}

func TestAnswersNeitherBlockNorPileUpBehindAWrite(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, peer net.Conn) {
		go func() { _ = c.Write(t.Context(), []byte("long")) }()
		expect(t, peer, "lo")
		for range 100 {
			c.Answer([]byte("!"))
		}
		expect(t, peer, "ng!?")
	})
}

func TestFirstFailureIsTheReasonForEveryCaller(t *testing.T) {
	withPeer(t, func(t *testing.T, c *Conn, _ net.Conn) {
		answered, malformed := make(chan struct{}), errors.New("malformed")
		close(answered)
		if err := c.Wait(t.Context(), answered); err != nil {
			t.Errorf("waiting for what has happened: %v", err)
		}
		if err := c.Wait(within(t, time.Second), nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("waiting past a deadline: %v", err)
		}
		c.Read(func() error {
			time.Sleep(time.Second)
			return malformed
		})
		during := c.Write(t.Context(), []byte("unread"))
		c.Close()
		for i, err := range []error{during, c.Write(t.Context(), []byte("late")), c.Wait(t.Context(), nil), c.Err()} {
			if !errors.Is(err, malformed) {
				t.Errorf("call %d got %v", i, err)
			}
		}
	})
}
