package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/smallfirst/smallfirst/internal/problem"
)

const (
	greetingTimeout = 10 * time.Second
	// maxGreetings limits the connections from one address that have yet to say who they are.
	maxGreetings = 256

	protocolOVSDB, protocolOpenFlow = "OVSDB", "OpenFlow"
)

// peer is the other end of a connection.
type peer struct {
	conn    net.Conn
	address netip.Addr
	// certified is the name in its certificate, and is empty without TLS.
	certified string
}

// greeter finds out who a peer is. It may return the work of serving it.
type greeter func(ctx context.Context, p peer) (serve func(context.Context), err error)

// accept gives each connection a goroutine of its own, so that a slow or hostile
// peer holds up nobody else.
func (c *Controller) accept(ctx context.Context, listener net.Listener, protocol string, greet greeter) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	greetings := admissions{open: map[netip.Addr]int{}}
	complaints := rate.NewLimiter(1, 10)
	for {
		conn, err := listener.Accept()
		switch {
		case ctx.Err() != nil:
			if err == nil {
				_ = conn.Close()
			}
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept %s: %w", protocol, err)
		case err != nil:
			// Out of descriptors, most likely. Those in use will come back.
			if complaints.Allow() {
				c.options.Logger.Error("cannot accept a connection", "protocol", protocol, "error", err)
			}
			time.Sleep(100 * time.Millisecond)
			continue
		}
		workers.Go(func() {
			serve, err := c.admit(ctx, conn, &greetings, greet)
			if err != nil {
				_ = conn.Close()
				if refused, is := errors.AsType[refusal](err); is && protocol == protocolOVSDB && ctx.Err() == nil {
					c.turnedAway.note(refused.name, addressOf(conn.RemoteAddr()).Addr(), refused.problem, redialMemory)
				}
				if c.rejectedPeers.Add(1); ctx.Err() == nil && complaints.Allow() {
					c.options.Logger.Warn("connection rejected", "protocol", protocol, "peer", conn.RemoteAddr().String(), "error", err)
				}
			} else if serve != nil {
				serve(ctx)
			}
		})
	}
}

func (c *Controller) admit(ctx context.Context, conn net.Conn, greetings *admissions, greet greeter) (func(context.Context), error) {
	p := peer{conn: conn, address: addressOf(conn.RemoteAddr()).Addr()}
	if !greetings.change(p.address, +1) {
		return nil, fmt.Errorf("its address has %d other connections that have not said who they are", maxGreetings)
	}
	defer greetings.change(p.address, -1)
	ctx, cancel := context.WithTimeout(ctx, greetingTimeout)
	defer cancel()
	if c.options.TLS != nil {
		secured := tls.Server(conn, c.options.TLS)
		if err := secured.HandshakeContext(ctx); err != nil {
			return nil, refusalUnlessHangUp(err, problem.Handshake)
		}
		if p.conn, p.certified = secured, certifiedName(secured.ConnectionState()); p.certified == "" {
			return nil, refusal{problem: problem.Handshake(errors.New("it showed no certificate with a name"))}
		}
	}
	return greet(ctx, p)
}

// certifiedName drops the " id:UUID" that ovs-pki appends to a common name.
func certifiedName(state tls.ConnectionState) string {
	if len(state.PeerCertificates) == 0 {
		return ""
	}
	name, _, _ := strings.Cut(state.PeerCertificates[0].Subject.CommonName, " id:")
	return name
}

type admissions struct {
	mu   sync.Mutex
	open map[netip.Addr]int
}

func (a *admissions) change(address netip.Addr, by int) (allowed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.open[address]+by > maxGreetings {
		return false
	}
	if a.open[address] += by; a.open[address] == 0 {
		delete(a.open, address)
	}
	return true
}

func addressOf(addr net.Addr) netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(addr.String())
	return netip.AddrPortFrom(parsed.Addr().Unmap(), parsed.Port())
}
