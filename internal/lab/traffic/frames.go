package traffic

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/capture"
)

// An Injector puts whole Ethernet frames on an interface's wire.
type Injector struct {
	fd int
	to *unix.SockaddrLinklayer
}

// NewInjector opens a socket for an interface of the calling thread's namespace.
func NewInjector(index int) (*Injector, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &Injector{fd: fd, to: &unix.SockaddrLinklayer{Ifindex: index}}, nil
}

// Close takes milliseconds, so keep an injector that is needed often.
func (i *Injector) Close() { _ = unix.Close(i.fd) }

// Send sends frames exactly as given.
func (i *Injector) Send(frames ...[]byte) error {
	for _, frame := range frames {
		if err := unix.Sendto(i.fd, frame, 0, i.to); err != nil {
			return err
		}
	}
	return nil
}

// SendOffload hands a TCP or UDP frame over whole, as a guest's virtio driver does, to
// be cut into segments with so many bytes of payload. The injector is then of no use for Send.
func (i *Injector) SendOffload(frame []byte, segment int) error {
	const needsChecksum, tcpv4, tcpv6, udp = 1, 1, 4, 5
	p := capture.Decode(time.Time{}, frame)
	kind, protocol, checksumAt := byte(udp), layers.IPProtocolUDP, 6
	if p.Protocol == capture.TCP {
		kind, protocol, checksumAt = tcpv6, layers.IPProtocolTCP, 16
		if p.Source.Is4() {
			kind = tcpv4
		}
	}
	transport := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy).TransportLayer()
	headers := len(frame) - len(transport.LayerPayload())
	start := headers - len(transport.LayerContents())

	// The sender sums only the pseudo-header, and leaves the rest to the device.
	sum := gopacket.ComputeChecksum(append(p.Source.AsSlice(), p.Destination.AsSlice()...), uint32(protocol)+uint32(len(frame)-start))
	frame = slices.Clone(frame)
	binary.BigEndian.PutUint16(frame[start+checksumAt:], ^gopacket.FoldChecksum(sum))

	message := []byte{needsChecksum, kind}
	for _, field := range []int{headers, segment, start, checksumAt} {
		message = binary.NativeEndian.AppendUint16(message, uint16(field))
	}
	if err := unix.SetsockoptInt(i.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		return err
	}
	return i.Send(append(message, frame...))
}
