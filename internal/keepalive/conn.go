// Package keepalive adds write deadlines and keep-alives to an OpenFlow or OVSDB
// connection. It probes a quiet peer, and drops one that stops answering or reading.
// A caller's own deadline never ends the connection.
package keepalive

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A peer is probed after one whole interval of silence, and dropped after
	// silentIntervals of them.
	probeInterval   = 2500 * time.Millisecond
	silentIntervals = 3
	// The timeout is for each chunk, so that a slow peer can take a large message.
	// A write that has timed out cannot be resumed over TLS, whose records are this size.
	writeTimeout = 10 * time.Second
	chunkBytes   = 16 << 10
)

// ErrSilent ends a connection whose peer answers no probe.
var ErrSilent = errors.New("the peer has stopped answering")

// Conn is a connection with one goroutine that reads it and one that writes it.
type Conn struct {
	conn    net.Conn
	open    context.Context // its cause is why the connection ended
	end     context.CancelCauseFunc
	workers sync.WaitGroup
	heard   atomic.Bool
	answers chan []byte
	// writes has no buffer, so at most one message outlives its caller.
	writes chan write
}

type write struct {
	messages []byte
	done     chan struct{}
}

// New takes over conn. The peer must answer the message probe.
func New(conn net.Conn, probe []byte) *Conn {
	c := &Conn{conn: conn, answers: make(chan []byte, 1), writes: make(chan write)}
	c.open, c.end = context.WithCancelCause(context.Background())
	c.heard.Store(true)
	c.workers.Go(func() { c.fail(c.writeLoop(probe)) })
	return c
}

// Read starts the protocol's reading loop. The connection ends when it returns.
func (c *Conn) Read(loop func() error) { c.workers.Go(func() { c.fail(loop()) }) }

// Heard records that a whole message has arrived. A trickle of bytes does not count.
func (c *Conn) Heard() { c.heard.Store(true) }

// Answer queues the reply to the peer's probe, unless one is queued already. It never
// blocks, because the write in progress may be waiting for the reader that calls it.
func (c *Conn) Answer(reply []byte) {
	select {
	case c.answers <- reply:
	default:
	}
}

// Write sends whole messages, or none of them. It returns as soon as ctx ends, but
// a write that has begun is finished, so the caller must not reuse the slice.
func (c *Conn) Write(ctx context.Context, messages []byte) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	w := write{messages, make(chan struct{})}
	select {
	case c.writes <- w:
		return c.Wait(ctx, w.done)
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.Done():
		return c.Err()
	}
}

// Wait returns nil once done is closed, or an error if ctx or the connection ends first.
func (c *Conn) Wait(ctx context.Context, done <-chan struct{}) (err error) {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-c.Done():
		err = c.Err()
	}
	// A peer may answer and hang up at once.
	select {
	case <-done:
		return nil
	default:
		return err
	}
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.open.Done() }

// Err is the first reason for which the connection ended, or nil.
func (c *Conn) Err() error { return context.Cause(c.open) }

// Close ends the connection and waits for its goroutines.
func (c *Conn) Close() {
	c.fail(net.ErrClosed)
	c.workers.Wait()
}

func (c *Conn) fail(cause error) {
	c.end(cause)
	_ = c.conn.Close()
}

// writeLoop counts silence only between writes, since no probe can be sent during one.
func (c *Conn) writeLoop(probe []byte) (err error) {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for silent := 0; err == nil; {
		select {
		case <-c.Done():
			return nil
		case w := <-c.writes:
			if err = c.send(w.messages); err == nil {
				close(w.done)
			}
		case reply := <-c.answers:
			err = c.send(reply)
		case <-ticker.C:
			if c.heard.Swap(false) {
				silent = 0
			} else if silent++; silent == silentIntervals {
				return ErrSilent
			} else {
				err = c.send(probe)
			}
		}
	}
	return err
}

func (c *Conn) send(messages []byte) error {
	for chunk := range slices.Chunk(messages, chunkBytes) {
		if err := c.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
			return err
		}
		if _, err := c.conn.Write(chunk); err != nil {
			return err
		}
	}
	return nil
}
