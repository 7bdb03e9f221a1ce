package ofctl

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/smallfirst/smallfirst/internal/keepalive"
)

// MaxReplyBytes limits all the parts of one reply together. The protocol itself
// limits a single message to 64 KiB.
const MaxReplyBytes = 256 << 20

var errVersion = errors.New("the switch does not offer OpenFlow15")

// Conn is a connection to one bridge. It is safe for concurrent use, and serves
// one call at a time. A switch that stays silent for ten seconds, or breaks the
// protocol, loses the connection.
type Conn struct {
	peer       *keepalive.Conn
	datapathID uint64
	events     chan Event
	bundles    atomic.Uint32
	turn       chan struct{}

	mu      sync.Mutex
	lastXID uint32
	pending *exchange
}

// Open greets the switch at the other end of conn. It closes conn if it fails.
func Open(ctx context.Context, conn net.Conn) (*Conn, error) {
	c := &Conn{events: make(chan Event, 1024), turn: make(chan struct{}, 1)}
	c.peer = keepalive.New(conn, message(typeEchoRequest).sized(0))
	greeted := make(chan struct{})
	c.peer.Read(func() error { return c.receive(bufio.NewReader(conn), greeted) })
	if err := c.greet(ctx, greeted); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) greet(ctx context.Context, greeted <-chan struct{}) error {
	const versionBitmap = 1
	if err := c.peer.Write(ctx, message(typeHello).u16(versionBitmap).u16(8).u32(1<<version15).sized(0)); err != nil {
		return err
	}
	if err := c.peer.Wait(ctx, greeted); err != nil {
		return err
	}
	return c.ask(ctx, "read the switch's features", message(typeFeaturesRequest), func(body *cursor) { c.datapathID = body.u64() })
}

// DatapathID identifies the bridge, as in the datapath_id column of its row.
func (c *Conn) DatapathID() uint64 { return c.datapathID }

// BridgeName reads the name of the bridge's own port, which is the bridge's. It tells
// apart two bridges of one host that have the same datapath id.
func (c *Conn) BridgeName(ctx context.Context) (name string, err error) {
	const multipartPorts, localPort, nameAt, nameSize = 13, 0xfffffffe, 16, 16
	err = c.ask(ctx, "read the bridge's name", multipart(multipartPorts).u32(localPort).zeros(4), func(body *cursor) {
		if body.more() {
			body.take(nameAt)
			name, _, _ = strings.Cut(string(body.take(nameSize)), "\x00")
		}
	})
	return name, err
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.peer.Done() }

// Err tells why the connection ended, and is nil until then.
func (c *Conn) Err() error { return c.peer.Err() }

// Close ends the connection. The bridge keeps its flows and meters.
func (c *Conn) Close() { c.peer.Close() }

type incoming struct {
	version, kind uint8
	xid           uint32
	body          cursor
}

// read reuses the buffer: a message is valid until the next one is read.
func read(r io.Reader, buffer *[]byte) (m incoming, err error) {
	fill := func(size int) []byte {
		*buffer = append((*buffer)[:0], make([]byte, size)...)
		_, err = io.ReadFull(r, *buffer)
		return *buffer
	}
	header := cursor{rest: fill(headerSize)}
	if err != nil {
		return m, err
	}
	m.version, m.kind = header.u8(), header.u8()
	length := int(header.u16())
	m.xid = header.u32()
	if length < headerSize {
		return m, errMalformed
	}
	m.body.rest = fill(length - headerSize)
	return m, err
}

func (c *Conn) receive(r io.Reader, greeted chan<- struct{}) error {
	var buffer []byte
	hello, err := read(r, &buffer)
	if err != nil {
		return err
	}
	if err := checkHello(hello); err != nil {
		return err
	}
	close(greeted)
	for {
		m, err := read(r, &buffer)
		if err != nil {
			return err
		}
		c.peer.Heard()
		if err := c.dispatch(m); err != nil {
			return err
		}
	}
}

func checkHello(m incoming) error {
	if m.kind != typeHello {
		return fmt.Errorf("%w: expected a hello", errMalformed)
	}
	offered := m.version >= version15
	for m.body.more() {
		if kind, bitmap := m.body.paddedElement(); kind == 1 {
			offered = bitmap.u32()&(1<<version15) != 0
		}
	}
	if !offered {
		return errVersion
	}
	return m.body.err()
}

func (c *Conn) dispatch(m incoming) error {
	if m.version != version15 {
		return fmt.Errorf("%w: version %d", errMalformed, m.version)
	}
	switch m.kind {
	case typeEchoRequest:
		c.peer.Answer(append(make(packer, 0, headerSize).u8(version15).u8(typeEchoReply).u16(0).u32(m.xid), m.body.rest...).sized(0))
	case typePacketIn, typeFlowRemoved:
		if event := m.body.event(m.kind); event != nil && !m.body.bad {
			select {
			case c.events <- event:
			default:
			}
		}
		return m.body.err()
	default:
		return c.deliver(m)
	}
	return nil
}
