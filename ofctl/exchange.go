package ofctl

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
)

// message starts a request. Its length and transaction id are filled in when it is sent.
func message(kind uint8) packer { return make(packer, 0, 32).u8(version15).u8(kind).zeros(6) }

func multipart(kind uint16) packer { return message(typeMultipartRequest).u16(kind).zeros(6) }

// exchange is a run of requests under consecutive transaction ids. A switch
// answers in order, so the answer to the last request ends it.
type exchange struct {
	xids
	// staged are the members of the bundle that these requests commit. The switch
	// refuses a member under the id that it was added with.
	staged   xids
	decode   func(body *cursor)
	received int
	failures []failure
	done     chan struct{}
}

type xids struct{ firstXID, count uint32 }

func (x xids) include(xid uint32) bool { return xid-x.firstXID < x.count }

type failure struct {
	// request is the index among the exchange's requests or, if staged, among those.
	request int
	staged  bool
	err     Error
}

// exchange sends requests in one write. The last must be one that is answered.
// decode, which may be nil, sees the body of every reply.
func (c *Conn) exchange(ctx context.Context, requests []packer, decode func(body *cursor)) ([]failure, error) {
	return c.run(ctx, &exchange{decode: decode}, requests)
}

func (c *Conn) run(ctx context.Context, e *exchange, requests []packer) ([]failure, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	e.count, e.done = uint32(len(requests)), make(chan struct{})
	c.begin(e)
	defer c.abandon()
	size := 0
	for _, request := range requests {
		size += len(request)
	}
	wire := make([]byte, 0, size)
	for i, request := range requests {
		if len(request) > math.MaxUint16 {
			return nil, fmt.Errorf("a request of %d bytes does not fit an OpenFlow message", len(request))
		}
		xid := e.firstXID + uint32(i)
		binary.BigEndian.PutUint32(request.sized(0)[4:], xid)
		if request[1] == typeBundleAdd {
			// The message within must carry the same id.
			binary.BigEndian.PutUint32(request[20:], xid)
		}
		wire = append(wire, request...)
	}
	if err := c.peer.Write(ctx, wire); err != nil {
		return nil, err
	}
	if err := c.peer.Wait(ctx, e.done); err != nil {
		return nil, err
	}
	return e.failures, nil
}

func (c *Conn) begin(e *exchange) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Id 0 is that of keep-alives and of messages that nobody asked for.
	if c.lastXID > math.MaxUint32-e.count {
		c.lastXID = 0
	}
	e.firstXID = c.lastXID + 1
	c.lastXID += e.count
	c.pending = e
}

// abandon makes sure that a late reply finds nobody.
func (c *Conn) abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = nil
}

func (c *Conn) deliver(m incoming) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.pending
	if e == nil || !e.include(m.xid) && (m.kind != typeError || !e.staged.include(m.xid)) {
		return nil
	}
	if e.received += headerSize + len(m.body.rest); e.received > MaxReplyBytes {
		return fmt.Errorf("a reply is larger than the limit of %d bytes", MaxReplyBytes)
	}
	if !e.include(m.xid) {
		e.failures = append(e.failures, failure{int(m.xid - e.staged.firstXID), true, Error{m.body.u16(), m.body.u16()}})
		return m.body.err()
	}
	request, whole := m.xid-e.firstXID, true
	if m.kind == typeMultipartReply {
		const moreFollows = 1
		m.body.take(2)
		whole = m.body.u16()&moreFollows == 0
		m.body.take(4)
	}
	if m.kind == typeError {
		e.failures = append(e.failures, failure{int(request), false, Error{m.body.u16(), m.body.u16()}})
	} else if e.decode != nil {
		e.decode(&m.body)
	}
	if whole && request == e.count-1 && !m.body.bad {
		c.pending = nil
		close(e.done)
	}
	return m.body.err()
}

// ask sends one request and decodes its reply.
func (c *Conn) ask(ctx context.Context, what string, request packer, decode func(body *cursor)) error {
	failures, err := c.exchange(ctx, []packer{request}, decode)
	return firstError(what, failures, err)
}

// do sends requests that must all succeed.
func (c *Conn) do(ctx context.Context, what string, requests ...packer) error {
	failures, err := c.exchange(ctx, requests, nil)
	return firstError(what, failures, err)
}

func firstError(what string, failures []failure, err error) error {
	if len(failures) > 0 {
		err = failures[0].err
	}
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}
