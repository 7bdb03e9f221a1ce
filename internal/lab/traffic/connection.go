package traffic

import (
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

// A Connection is a TCP connection that stays open between transfers.
type Connection struct {
	scenario         *scenario.Scenario
	sender, receiver net.Conn
}

// Connect opens a connection over IPv4, which closes with the scenario.
func Connect(s *scenario.Scenario, from, to Endpoint) Connection {
	address, _ := to.Addresses()
	listener := to.Listen("tcp", netip.AddrPortFrom(address, 0).String())
	sender, err := from.DialWith(s.Context(), net.Dialer{Control: UseCubic}, "tcp", listener.Addr().String())
	s.Check(err)
	receiver, err := listener.Accept()
	s.Check(err)
	s.Defer(func() { _, _ = sender.Close(), receiver.Close() })
	return Connection{s, sender, receiver}
}

// Send writes as fast as TCP allows, and returns when all has arrived.
func (c Connection) Send(size int) {
	written := make(chan error, 1)
	go func() {
		_, err := c.sender.Write(make([]byte, size))
		written <- err
	}()
	c.scenario.Check(c.receiver.SetReadDeadline(time.Now().Add(scenario.Patience)))
	_, err := io.CopyN(io.Discard, c.receiver, int64(size))
	c.scenario.Check(err)
	c.scenario.Check(<-written)
}
