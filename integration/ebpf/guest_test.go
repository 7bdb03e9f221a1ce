//go:build integration

package ebpf

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/policy"
)

// What the real guest is, and what it sends to each address: a little, and then bulk.
const (
	guestIPv4, guestIPv6  = "198.18.200.1", "2001:db8::c801"
	quietPort, bulkPort   = 7001, 7002
	quietBytes, bulkBytes = 2001, 2_000_000
	datagrams             = 100
)

// guestMain runs in QEMU. Its arguments are the addresses of the far end.
func guestMain(addresses []string) error {
	setUp := fmt.Sprintf("ip link set eth0 up; ip address add %s/16 dev eth0; ip address add %s/64 dev eth0 nodad", guestIPv4, guestIPv6)
	if output, err := exec.Command("sh", "-ec", setUp).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	for _, address := range addresses {
		err := errors.Join(
			guestSend("tcp", address, quietPort, quietBytes, 1), guestSend("udp", address, quietPort, 101, 10),
			guestSend("tcp", address, bulkPort, bulkBytes, 1), guestSend("udp", address, bulkPort, 1301, datagrams))
		if err != nil {
			return err
		}
	}
	return nil
}

func guestSend(network, address string, port, size, count int) error {
	conn, err := net.DialTimeout(network, net.JoinHostPort(address, fmt.Sprint(port)), lab.Patience)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(lab.Patience))
	message := []byte(strings.Repeat("payload", size)[:size])
	for range count {
		if _, err := conn.Write(message); err != nil {
			return err
		}
	}
	if stream, is := conn.(*net.TCPConn); is {
		// The far end closes once it has read it all.
		_ = stream.CloseWrite()
		_, err = io.Copy(io.Discard, stream)
	}
	return err
}

func discard(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		_, _ = io.Copy(io.Discard, conn)
		_ = conn.Close()
	}
}

func TestRealGuestWithVirtioOffloads(t *testing.T) {
	s := scene.Cabled(t)
	// Low enough for an emulated guest to exceed it. The guest's own DSCP, 0, is neither tag.
	const otherLarge = 8
	s.SetRate(100 * policy.Kbit)
	s.Patch(map[string]any{"large_dscp": otherLarge, "source_rate_bps": 10 * policy.Mbit, "source_burst_bytes": policy.MB})
	tap, file := s.Host.AddTap("tap0")
	s.Bridge.AddPort(tap)
	// The host now cuts and sums each packet, as a NIC would.
	s.Host.Interface("eth0").SetOffloads(false)
	atTap := tap.Capture()
	for _, port := range []int{quietPort, bulkPort} {
		go discard(s.Far.Listen("tcp", fmt.Sprint(":", port)))
		s.Far.ListenPacket("udp", fmt.Sprint(":", port))
	}
	s.Enrol()
	s.AwaitGuest("tap0")
	s.Classes("eth0")

	self, err := os.Executable()
	s.Check(err)
	exit, err := vm.Machine{CPUs: 1, Tap: file}.Run(t.Context(), vm.Command{
		Args: []string{self, "guest", s.Far.IPv4.String(), s.Far.IPv6.String()}, Output: t.Output(),
	})
	if err != nil || exit != 0 {
		t.Fatalf("the guest ended with status %d: %v", exit, err)
	}

	wire, tapped := s.Wire.Take(), atTap.Take()
	for _, source := range []string{guestIPv4, guestIPv6} {
		fromGuest := func(p lab.Packet) bool { return p.Source == netip.MustParseAddr(source) && p.Protocol != lab.Ping }
		packets := wire.Where(fromGuest)
		offloaded := tapped.Where(fromGuest).Where(func(p lab.Packet) bool { return p.Length > 1514 })
		if len(offloaded) == 0 {
			t.Errorf("no offload packet from %s crossed the tap", source)
		}
		for _, protocol := range []lab.Protocol{lab.TCP, lab.UDP} {
			to := func(port uint16) lab.Packets {
				return packets.Where(func(p lab.Packet) bool { return p.Protocol == protocol && p.DestinationPort == port })
			}
			little, bulk := to(quietPort), to(bulkPort)
			if len(little) == 0 || len(little.Tagged(small)) != len(little) {
				t.Errorf("%s from %s: %d of %d quiet packets are small", protocol, source, len(little.Tagged(small)), len(little))
			}
			if larges := len(bulk.Tagged(otherLarge)); larges == 0 || larges+len(bulk.Tagged(small)) != len(bulk) {
				t.Errorf("%s from %s: of %d bulk packets, %d are small and %d large", protocol, source, len(bulk), len(bulk.Tagged(small)), larges)
			}
		}
		leak := scene.Lead(packets.Tagged(small), s.Rate) / scene.Burst
		if leak > scene.EBPFLeak {
			t.Errorf("%s ran %.2f bursts ahead of its rate", source, leak)
		}
		for _, p := range packets {
			s.Checkf(checksums(p), "%s", p)
		}
		t.Logf("%s: %d offload packets at the tap, %d frames on the wire, %.2f bursts", source, len(offloaded), len(packets), leak)
	}
}

// checksums verifies a frame that has been cut to size. A veth's receiver would trust it unseen.
func checksums(p lab.Packet) error {
	if p.Length > 1514 {
		return errors.New("it was not segmented")
	}
	decoded := gopacket.NewPacket(p.Raw, layers.LayerTypeEthernet, gopacket.Default)
	transport := decoded.TransportLayer().(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	})
	if err := transport.SetNetworkLayerForChecksum(decoded.NetworkLayer()); err != nil {
		return err
	}
	err, wrong := decoded.VerifyChecksums()
	if len(wrong) > 0 {
		return fmt.Errorf("wrong checksums: %+v", wrong)
	}
	return err
}
