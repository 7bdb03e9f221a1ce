// Package capture records the frames that arrive at an interface, and decodes them,
// so that a test judges tags as they are on the wire.
package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/scenario"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
)

// captureBuffer holds some 400,000 full frames. The kernel takes it only as it fills.
const captureBuffer = 512 << 20

// A Capture records the frames that arrive at an interface. They wait in the
// kernel until they are asked for, so recording takes no time from the traffic.
type Capture struct {
	check   func(error)
	fd      int
	packets Packets
}

// Start records what arrives at the named interface. inNamespace runs a function in
// the interface's network namespace.
func Start(s *scenario.Scenario, name string, index int, inNamespace func(func() error) error) *Capture {
	c := &Capture{check: func(err error) { s.Checkf(err, "capturing at %s", name) }}
	c.check(vm.HoldTimestamps())
	c.check(inNamespace(func() (err error) {
		c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	s.Defer(c.Close)
	c.check(errors.Join(
		unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, captureBuffer),
		unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.SetsockoptInt(c.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(c.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(c.fd, &unix.SockaddrLinklayer{Protocol: nl.Swap16(unix.ETH_P_ALL), Ifindex: index}),
	))
	s.Eventually("the kernel stamps frames as they arrive", func() error { return inNamespace(stampsOnArrival) })
	return c
}

// stampsOnArrival probes the loopback. The kernel turns timestamps on a moment after the first socket
// asks for them; a frame that comes before then gets the time at which it is read.
func stampsOnArrival() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	self, nameErr := unix.Getsockname(fd)
	if err != nil || nameErr != nil {
		return errors.Join(err, nameErr)
	}
	if err := unix.Sendto(fd, []byte{0}, 0, self); err != nil {
		return err
	}
	sent, ancillary := time.Now(), make([]byte, 64)
	_, length, _, _, err := unix.Recvmsg(fd, make([]byte, 1), ancillary, unix.MSG_DONTWAIT)
	if err != nil {
		return err
	}
	probe, err := received(nil, ancillary[:length])
	if err == nil && probe.Time.After(sent) {
		return errors.New("the probe was stamped when it was read")
	}
	return err
}

// Packets returns all that has arrived since the start, or since the last Take.
// It ends the scenario if the capture itself has lost a frame.
func (c *Capture) Packets() Packets {
	c.check(c.drain())
	return slices.Clip(c.packets)
}

// Take is Packets, and forgets what it returns.
func (c *Capture) Take() Packets {
	packets := c.Packets()
	c.packets = nil
	return packets
}

// Close stops the recording. The lab closes a capture that is still open.
func (c *Capture) Close() {
	if c.fd >= 0 {
		_ = unix.Close(c.fd)
		c.fd = -1
	}
}

// drain reads up to the present, and no further however fast frames arrive.
func (c *Capture) drain() error {
	frame, ancillary := make([]byte, 1<<17), make([]byte, 256)
	for start := time.Now(); ; {
		n, ancillaryLength, _, _, err := unix.Recvmsg(c.fd, frame, ancillary, unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			break
		}
		if errors.Is(err, unix.ENETDOWN) || errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return err
		}
		packet, err := received(slices.Clone(frame[:n]), ancillary[:ancillaryLength])
		if err != nil {
			return err
		}
		c.packets = append(c.packets, packet)
		if packet.Time.After(start) {
			break
		}
	}
	stats, err := unix.GetsockoptTpacketStats(c.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err == nil && stats.Drops > 0 {
		return fmt.Errorf("the capture itself dropped %d frames; read it more often", stats.Drops)
	}
	return err
}

// received decodes a frame with its time, and the VLAN tag that the kernel took off.
func received(frame, ancillary []byte) (Packet, error) {
	messages, err := unix.ParseSocketControlMessage(ancillary)
	if err != nil {
		return Packet{}, err
	}
	var at time.Time
	for _, message := range messages {
		switch message.Header.Level {
		case unix.SOL_SOCKET:
			at = time.Unix(int64(binary.NativeEndian.Uint64(message.Data)), int64(binary.NativeEndian.Uint64(message.Data[8:])))
		case unix.SOL_PACKET:
			var aux unix.TpacketAuxdata
			if _, err := binary.Decode(message.Data, binary.NativeEndian, &aux); err != nil {
				return Packet{}, err
			}
			if aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
				tag := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, aux.Vlan_tpid), aux.Vlan_tci)
				frame = slices.Insert(frame, 12, tag...)
			}
		}
	}
	return Decode(at, frame), nil
}
