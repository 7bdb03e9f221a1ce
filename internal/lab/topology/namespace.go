package topology

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
	"github.com/smallfirst/smallfirst/internal/lab/traffic"
)

// A Namespace is one machine's network stack.
type Namespace struct {
	Name string
	// Netlink configures the namespace from any goroutine.
	Netlink *netlink.Handle
	// Env is added to the environment of commands that run here.
	Env []string

	lab    *Lab
	handle netns.NsHandle
	// installed is a host's Open vSwitch. A test may run commands as it is upgraded.
	installed atomic.Pointer[ovs.Installation]
}

// AddNamespace makes a namespace that has only a loopback interface.
func (l *Lab) AddNamespace(name string) *Namespace {
	n, err := l.newNamespace(name)
	l.Check(err)
	return n
}

func (l *Lab) newNamespace(name string) (*Namespace, error) {
	n := &Namespace{Name: name, lab: l}
	err := visit(func() (err error) {
		n.handle, err = netns.New()
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("making network namespace %s: %w", name, err)
	}
	l.Defer(func() { _ = n.handle.Close() })
	err = n.Do(func() (err error) {
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("namespace %s: %w", name, err)
	}
	l.Defer(func() { n.Netlink.Close() })
	return n, errors.Join(
		n.Netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}),
		// Addresses work at once, and the wire carries little that a scenario did not send.
		n.sysctl("net.ipv6.conf.default.accept_dad", "0"),
		n.sysctl("net.ipv6.conf.default.router_solicitations", "0"),
		n.sysctl("net.ipv6.conf.default.addr_gen_mode", "1"),
	)
}

// visit runs f on a thread of its own, and then returns that thread to the
// network namespace that it was in.
func visit(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot go home stays locked, and so ends with its goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	return f()
}

// Do runs f inside the namespace. Sockets that f opens stay there; goroutines
// that it starts are not there.
func (n *Namespace) Do(f func() error) error {
	return visit(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("entering namespace %s: %w", n.Name, err)
		}
		return f()
	})
}

// Sysctl sets one of the namespace's own settings, such as net.ipv4.tcp_ecn.
func (n *Namespace) Sysctl(name, value string) {
	n.lab.Checkf(n.sysctl(name, value), "namespace %s", n.Name)
}

func (n *Namespace) sysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("%s belongs to the whole machine, not to a namespace", name)
	}
	return n.Do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0)
	})
}

// DialContext connects from the namespace to a numeric address.
func (n *Namespace) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return n.DialWith(ctx, net.Dialer{Control: traffic.UseCubic}, network, address)
}

// DialWith is DialContext with a dialer of the caller's.
func (n *Namespace) DialWith(ctx context.Context, dialer net.Dialer, network, address string) (conn net.Conn, err error) {
	// Racing two families would dial from another goroutine, outside the namespace.
	dialer.FallbackDelay = -1
	dialer.Timeout = scenario.Patience
	err = n.Do(func() error {
		conn, err = dialer.DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Dial is DialContext for the life of the lab.
func (n *Namespace) Dial(network, address string) (net.Conn, error) {
	return n.DialContext(n.lab.Context(), network, address)
}

// Listen opens a stream listener in the namespace. It closes with the lab.
func (n *Namespace) Listen(network, address string) (listener net.Listener) {
	config := net.ListenConfig{Control: traffic.UseCubic}
	config.SetMultipathTCP(false)
	n.lab.Checkf(n.Do(func() (err error) {
		listener, err = config.Listen(n.lab.Context(), network, address)
		return err
	}), "namespace %s", n.Name)
	n.lab.Defer(func() { _ = listener.Close() })
	return listener
}

// ListenPacket opens a datagram socket in the namespace. It closes with the lab.
func (n *Namespace) ListenPacket(network, address string) (conn net.PacketConn) {
	n.lab.Checkf(n.Do(func() (err error) {
		conn, err = net.ListenPacket(network, address)
		return err
	}), "namespace %s", n.Name)
	n.lab.Defer(func() { _ = conn.Close() })
	return conn
}

// HTTPClient returns a client whose connections start in the namespace.
func (n *Namespace) HTTPClient() *http.Client {
	transport := &http.Transport{DialContext: n.DialContext}
	n.lab.Defer(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: scenario.Patience}
}
