// Package ovsdb speaks the part of the OVSDB protocol (RFC 7047) that it takes to
// follow and change the Open_vSwitch database: monitor, transact and locks. It
// works on any net.Conn, whichever side dialled.
package ovsdb

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"

	"github.com/smallfirst/smallfirst/internal/keepalive"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// MaxMessageBytes limits one message from the server. The first reply to Monitor
// is the largest, at about half a kilobyte for each port.
const MaxMessageBytes = 16 << 20

const database = "Open_vSwitch"

var errTooLarge = fmt.Errorf("an OVSDB message is larger than the limit of %d bytes", MaxMessageBytes)

// Client is a connection to one ovsdb-server. It is safe for concurrent use. A
// server that stays silent for ten seconds, or breaks the protocol, loses it.
type Client struct {
	peer    *keepalive.Conn
	changed wake.Signal

	mu      sync.Mutex
	lastID  int
	calls   map[string]*call
	replica Database
	budget  budget
	locks   map[string]bool
}

type call struct {
	// accept runs in the reader, so that a reply takes effect in order with the
	// notifications around it.
	accept func(result json.RawMessage) error
	err    error
	done   chan struct{}
}

type message struct {
	ID     json.RawMessage `json:"id"`
	Method string          `json:"method"`
	Params json.RawMessage `json:"params"`
	Result json.RawMessage `json:"result"`
	Error  json.RawMessage `json:"error"`
}

// NewClient takes over conn.
func NewClient(conn net.Conn) *Client {
	c := &Client{changed: wake.NewSignal(), calls: map[string]*call{}, locks: map[string]bool{}}
	c.peer = keepalive.New(conn, []byte(`{"method":"echo","params":[],"id":"echo"}`))
	c.peer.Read(func() error { return c.receive(conn) })
	return c
}

// Changed is signalled after Snapshot or Holds has come to give a new answer.
func (c *Client) Changed() <-chan struct{} { return c.changed }

// Done is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.peer.Done() }

// Err tells why the connection ended, and is nil until then.
func (c *Client) Err() error { return c.peer.Err() }

// Close ends the connection, which releases its locks.
func (c *Client) Close() { c.peer.Close() }

func (c *Client) call(ctx context.Context, method string, params []any, accept func(json.RawMessage) error) error {
	pending := &call{accept: accept, done: make(chan struct{})}
	c.mu.Lock()
	c.lastID++
	id := c.lastID
	c.calls[strconv.Itoa(id)] = pending
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.calls, strconv.Itoa(id))
	}()

	request, err := json.Marshal(map[string]any{"id": id, "method": method, "params": params})
	if err == nil {
		err = c.peer.Write(ctx, request)
	}
	if err == nil {
		err = c.peer.Wait(ctx, pending.done)
	}
	if err == nil {
		err = pending.err
	}
	if err != nil {
		return fmt.Errorf("OVSDB %s: %w", method, err)
	}
	return nil
}

func (c *Client) receive(conn io.Reader) error {
	limited := &io.LimitedReader{R: conn}
	decoder := json.NewDecoder(limited)
	for {
		limited.N = MaxMessageBytes
		var m message
		if err := decoder.Decode(&m); err != nil {
			if limited.N == 0 {
				return errTooLarge
			}
			return err
		}
		c.peer.Heard()
		if err := c.dispatch(m); err != nil {
			return err
		}
	}
}

func (c *Client) dispatch(m message) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	// No notification has more; decoding them all would let a peer multiply its message.
	var params [2]json.RawMessage
	if m.Method != "" && json.Unmarshal(m.Params, &params) != nil {
		return fmt.Errorf("the parameters of %.40q are not a list", m.Method)
	}
	switch m.Method {
	case "":
		return c.finishCall(m)
	case "echo":
		reply, err := json.Marshal(map[string]any{"id": m.ID, "result": m.Params, "error": nil})
		c.peer.Answer(reply)
		return err
	case "update":
		return c.update(params[1])
	case "locked", "stolen":
		var name string
		err := json.Unmarshal(params[0], &name)
		if _, asked := c.locks[name]; asked {
			c.setLock(name, m.Method == "locked")
		}
		return err
	}
	return nil
}

func (c *Client) finishCall(m message) error {
	if isNull(m.ID) {
		return errors.New("an OVSDB message has neither a method nor an id")
	}
	pending := c.calls[string(m.ID)]
	if pending == nil {
		return nil
	}
	delete(c.calls, string(m.ID))
	if isNull(m.Error) {
		pending.err = pending.accept(m.Result)
	} else {
		pending.err = fmt.Errorf("%.200s", m.Error)
	}
	close(pending.done)
	return nil
}

func isNull(raw json.RawMessage) bool { return len(raw) == 0 || string(raw) == "null" }
