package traffic

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

const (
	// sequenceSize is the number that opens every message.
	sequenceSize = 8
	// receiveBuffer lets a receiver that is held up lose nothing.
	receiveBuffer  = 64 << 20
	echoHeaderSize = 8
)

// A channel carries a Stream's numbered messages over one protocol.
type channel struct {
	send    func(sequence uint64) error
	receive func() (sequence uint64, err error)
	close   func()
}

func openChannel(ctx context.Context, from, to Endpoint, t Traffic) (channel, error) {
	switch t.Protocol {
	case capture.UDP:
		return openUDP(ctx, from, to, t)
	case capture.TCP:
		return openTCP(ctx, from, to, t)
	case capture.Ping:
		return openPing(from, t)
	default:
		return channel{}, fmt.Errorf("cannot send protocol %q", t.Protocol)
	}
}

func openUDP(ctx context.Context, from, to Endpoint, t Traffic) (channel, error) {
	in := to.ListenPacket("udp", netip.AddrPortFrom(t.Address, t.Port).String()).(*net.UDPConn)
	if err := setOption(in, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer); err != nil {
		return channel{}, err
	}
	out, err := from.DialWith(ctx, t.dialer(&net.UDPAddr{Port: int(t.SourcePort)}), "udp", in.LocalAddr().String())
	if err != nil {
		return channel{}, err
	}
	return channel{
		send:    sender(out, make([]byte, t.Size)),
		receive: receiver(in, make([]byte, t.Size)),
		close:   func() { _, _ = out.Close(), in.Close() },
	}, nil
}

func openTCP(ctx context.Context, from, to Endpoint, t Traffic) (channel, error) {
	listener := to.Listen("tcp", netip.AddrPortFrom(t.Address, t.Port).String()).(*net.TCPListener)
	defer listener.Close()
	out, err := from.DialWith(ctx, t.dialer(&net.TCPAddr{Port: int(t.SourcePort)}), "tcp", listener.Addr().String())
	if err != nil {
		return channel{}, err
	}
	_ = listener.SetDeadline(time.Now().Add(scenario.Patience))
	in, err := listener.Accept()
	if err != nil {
		return channel{}, errors.Join(err, out.Close())
	}
	return channel{
		send:    sender(out, make([]byte, t.Size)),
		receive: receiver(bufio.NewReaderSize(in, 1<<16), make([]byte, t.Size)),
		close:   func() { _, _ = out.Close(), in.Close() },
	}, nil
}

// openPing uses a ping socket, for which the kernel fills in the identifier and
// the checksum, and picks out the replies.
func openPing(from Endpoint, t Traffic) (channel, error) {
	family, protocol, echoRequest := unix.AF_INET, unix.IPPROTO_ICMP, byte(8)
	if t.Address.Is6() {
		family, protocol, echoRequest = unix.AF_INET6, unix.IPPROTO_ICMPV6, 128
	}
	from.Sysctl("net.ipv4.ping_group_range", fmt.Sprintf("%d %[1]d", unix.Getegid()))
	var conn net.PacketConn
	err := from.Do(func() error {
		fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, protocol)
		if err != nil {
			return err
		}
		file := os.NewFile(uintptr(fd), "ping")
		defer file.Close()
		if err := errors.Join(t.mark(fd), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)); err != nil {
			return err
		}
		conn, err = net.FilePacketConn(file)
		return err
	})
	if err != nil {
		return channel{}, err
	}
	request, reply := make([]byte, echoHeaderSize+t.Size), make([]byte, echoHeaderSize+t.Size)
	request[0] = echoRequest
	return channel{
		send: func(sequence uint64) error {
			binary.BigEndian.PutUint16(request[6:], uint16(sequence))
			binary.BigEndian.PutUint64(request[echoHeaderSize:], sequence)
			_, err := conn.WriteTo(request, &net.UDPAddr{IP: t.Address.AsSlice()})
			return err
		},
		receive: func() (uint64, error) {
			_, _, err := conn.ReadFrom(reply)
			return binary.BigEndian.Uint64(reply[echoHeaderSize:]), err
		},
		close: func() { _ = conn.Close() },
	}, nil
}

func sender(conn net.Conn, message []byte) func(uint64) error {
	return func(sequence uint64) error {
		binary.BigEndian.PutUint64(message, sequence)
		_ = conn.SetWriteDeadline(time.Now().Add(scenario.Patience))
		_, err := conn.Write(message)
		return err
	}
}

func receiver(r io.Reader, message []byte) func() (uint64, error) {
	return func() (uint64, error) {
		_, err := io.ReadFull(r, message)
		return binary.BigEndian.Uint64(message), err
	}
}

func (t Traffic) dialer(local net.Addr) net.Dialer {
	dialer := net.Dialer{Control: func(network, address string, conn syscall.RawConn) error {
		return errors.Join(UseCubic(network, address, conn), control(conn, t.mark))
	}}
	if t.SourcePort != 0 {
		dialer.LocalAddr = local
	}
	return dialer
}

func (t Traffic) mark(fd int) error {
	class := int(t.DSCP<<2 | t.ECN)
	if t.Address.Is6() {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, class)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, class)
}
