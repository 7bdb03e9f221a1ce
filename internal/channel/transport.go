package channel

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"google.golang.org/grpc"
)

// Agents dial the port that Open vSwitch's databases dial. The controller opens with an OVSDB
// echo request, which a database answers and an agent skips, so the peer's first byte tells
// the two apart with no waiting.
const greeting = `{"method":"echo","params":[],"id":"smallfirst"}`

// Greet tells whether the peer is an agent. The connection that it returns has lost no byte.
func Greet(ctx context.Context, conn net.Conn) (greeted net.Conn, isAgent bool, err error) {
	defer interrupt(ctx, conn)()
	if _, err := io.WriteString(conn, greeting); err != nil {
		return nil, false, err
	}
	reader := bufio.NewReaderSize(conn, 16)
	first, err := reader.Peek(1)
	if err != nil {
		return nil, false, err
	}
	const http2Preface = 'P'
	return peekedConn{conn, reader}, first[0] == http2Preface, nil
}

type peekedConn struct {
	net.Conn
	reader *bufio.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// interrupt fails reads and writes once ctx ends, until the returned function is called.
func interrupt(ctx context.Context, conn net.Conn) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
}

func skipGreeting(ctx context.Context, conn net.Conn) error {
	defer interrupt(ctx, conn)()
	got := make([]byte, len(greeting))
	if _, err := io.ReadFull(conn, got); err != nil {
		return fmt.Errorf("no greeting came, as when only one end uses TLS or it rejects our certificate: %w", err)
	}
	if string(got) != greeting {
		return errors.New("it is not a smallfirst controller that knows agents; upgrade the controllers first")
	}
	return nil
}

const serviceName, methodName = "smallfirst.Agent", "Follow"

func streamDescription(handler grpc.StreamHandler) grpc.StreamDesc {
	return grpc.StreamDesc{StreamName: methodName, Handler: handler, ServerStreams: true, ClientStreams: true}
}

// frame is a message in JSON, which carries the plain data of plans and documents as it is.
type frame []byte

// frameCodec leaves the encoding to each end, which has to know a message's size.
type frameCodec struct{}

func (frameCodec) Name() string                  { return "json" }
func (frameCodec) Marshal(v any) ([]byte, error) { return *v.(*frame), nil }
func (frameCodec) Unmarshal(data []byte, v any) error {
	*v.(*frame) = bytes.Clone(data)
	return nil
}

// decodeUp refuses a message that would take far more memory than it has bytes.
func decodeUp(data []byte) (m up, err error) {
	if bytes.Count(data, []byte("{"))+bytes.Count(data, []byte("null")) > maxObjects {
		return m, fmt.Errorf("a message has more than %d objects", maxObjects)
	}
	if err := json.Unmarshal(data, &m); err != nil {
		return m, fmt.Errorf("a message is malformed: %.200s", err.Error()) // it quotes the peer
	}
	return m, m.validate()
}
