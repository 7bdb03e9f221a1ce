package fakeswitch

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"
)

// Network carries connections in memory, so that a test can run on the clock of
// testing/synctest. Its addresses are only names. The zero value is ready to use.
type Network struct {
	listeners sync.Map
}

// Listen takes an address and a port, from any listener that had them.
func (n *Network) Listen(address string) net.Listener {
	l := &listener{address: netip.MustParseAddrPort(address), dialled: make(chan net.Conn), closed: make(chan struct{})}
	n.listeners.Store(address, l)
	return l
}

// Forward has those who dial one address reach the listener at another, as NAT does.
func (n *Network) Forward(from, to string) {
	l, _ := n.listeners.Load(to)
	n.listeners.Store(from, l)
}

// Dialer dials from an IP address.
func (n *Network) Dialer(from string) Dialer {
	source := netip.AddrPortFrom(netip.MustParseAddr(from), 49152)
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		found, _ := n.listeners.Load(address)
		l, listening := found.(*listener)
		if !listening {
			return nil, syscall.ECONNREFUSED
		}
		near, far := net.Pipe()
		select {
		case l.dialled <- addressed{far, l.address, source}:
			return addressed{near, source, l.address}, nil
		case <-l.closed:
			return nil, syscall.ECONNREFUSED
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

type listener struct {
	address netip.AddrPort
	dialled chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.dialled:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

type addressed struct {
	net.Conn
	local, remote netip.AddrPort
}

func (c addressed) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c addressed) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }
