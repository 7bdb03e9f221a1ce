package channel

import (
	"context"
	"errors"
	"fmt"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"
)

// Server is a controller's end of all its agents' streams.
type Server struct {
	grpc     *grpc.Server
	listener handOver
	done     chan struct{}
	maxPairs int
}

// NewServer starts a server, which tells each agent the most pairs that one guest may have.
func NewServer(maxPairsPerGuest int) *Server {
	const buffer = 4 << 10 // most messages are tiny, and there may be ten thousand agents
	s := &Server{listener: handOver{make(chan net.Conn), make(chan struct{})}, done: make(chan struct{}), maxPairs: maxPairsPerGuest}
	s.grpc = grpc.NewServer(grpc.ForceServerCodec(frameCodec{}), grpc.MaxRecvMsgSize(maxMessageBytes), grpc.MaxConcurrentStreams(1),
		grpc.MaxHeaderListSize(buffer), grpc.ReadBufferSize(buffer), grpc.WriteBufferSize(buffer), grpc.WaitForHandlers(true),
		grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error { return agentOf(stream).Close() }))
	s.grpc.RegisterService(&grpc.ServiceDesc{ServiceName: serviceName, Streams: []grpc.StreamDesc{streamDescription(s.follow)}}, nil)
	go func() {
		defer close(s.done)
		_ = s.grpc.Serve(s.listener) // it fails only once the listener is closed
	}()
	return s
}

// Close ends every session.
func (s *Server) Close() {
	s.grpc.Stop()
	<-s.done
}

// Accept takes over a connection for which Greet has found an agent, and waits for its Hello.
func (s *Server) Accept(ctx context.Context, conn net.Conn) (*Session, error) {
	agent := &agentConn{Conn: conn, greeted: make(chan greeted, 1)}
	select {
	case s.listener.conns <- agent:
	case <-s.listener.closed:
		return nil, net.ErrClosed
	}
	select {
	case g := <-agent.greeted:
		return g.session, g.err
	case <-ctx.Done():
		return nil, errors.Join(errors.New("it did not say who it is"), conn.Close())
	}
}

// follow serves a connection's one stream, and ends the connection with it.
func (s *Server) follow(_ any, stream grpc.ServerStream) error {
	agent := agentOf(stream)
	defer agent.Close()
	var data frame
	var m up
	err := stream.RecvMsg(&data)
	if err == nil {
		m, err = decodeUp(data)
	}
	if err == nil && (m.Hello == nil || m.Hello.Protocol != protocol) {
		err = fmt.Errorf("it does not speak protocol %d; upgrade the controllers before the agents", protocol)
	}
	if err != nil {
		agent.greet(greeted{err: err})
		return err
	}
	session := newSession(*m.Hello, s.maxPairs)
	agent.greet(greeted{session: session})
	return session.serve(stream, agent)
}

type greeted struct {
	session *Session
	err     error
}

// agentConn is its own address, which is how a stream's handler finds it.
type agentConn struct {
	net.Conn
	greeted chan greeted
}

func (c *agentConn) RemoteAddr() net.Addr { return c }
func (c *agentConn) Network() string      { return "tcp" }
func (c *agentConn) String() string       { return c.Conn.RemoteAddr().String() }

func (c *agentConn) greet(g greeted) {
	select {
	case c.greeted <- g:
	default:
	}
}

func (c *agentConn) Close() error {
	c.greet(greeted{err: errors.New("it does not speak the agents' protocol")})
	return c.Conn.Close()
}

func agentOf(stream grpc.ServerStream) *agentConn {
	from, _ := peer.FromContext(stream.Context())
	return from.Addr.(*agentConn)
}

// handOver is a listener for connections that someone else has accepted.
type handOver struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l handOver) Addr() net.Addr { return &net.TCPAddr{} }

func (l handOver) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l handOver) Close() error {
	close(l.closed)
	return nil
}
