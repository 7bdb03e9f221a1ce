//go:build integration

package datapath

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/policy"
)

// wire is a bridge between two taps, in a network namespace that the test's goroutine enters for
// good. The far tap has no offloads, so Linux segments and completes checksums for it.
type wire struct {
	t         *testing.T
	ifindex   int // of the guest's tap, "guest"
	near, far *os.File
}

func newWire(t *testing.T) wire {
	runtime.LockOSThread()
	check(t, unix.Unshare(unix.CLONE_NEWNET))
	check(t, os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0))
	// Where there is a bridge firewall, it drops malformed packets.
	firewalls, _ := filepath.Glob("/proc/sys/net/bridge/bridge-nf-call-*")
	for _, firewall := range firewalls {
		check(t, os.WriteFile(firewall, []byte("0"), 0))
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}, MulticastSnooping: new(false)}
	check(t, netlink.LinkAdd(bridge))
	check(t, netlink.LinkSetUp(bridge))
	tap := func(name string, flags netlink.TuntapFlag) (int, *os.File) {
		link := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI | flags, Queues: 1, NonPersist: true}
		check(t, netlink.LinkAdd(link))
		t.Cleanup(func() { link.Fds[0].Close() })
		check(t, netlink.LinkSetMTU(link, 9000))
		check(t, netlink.LinkSetMaster(link, bridge))
		check(t, netlink.LinkSetUp(link))
		return link.Index, link.Fds[0]
	}
	w := wire{t: t}
	w.ifindex, w.near = tap("guest", netlink.TUNTAP_VNET_HDR)
	_, w.far = tap("far", 0)
	return w
}

// virtioHeader is struct virtio_net_hdr.
type virtioHeader struct {
	Flags, Offload                                      uint8
	Linear, SegmentSize, ChecksumStart, ChecksumInStart uint16
}

// cross returns what comes out for a frame. A last frame marks the end of that.
func (w wire) cross(header virtioHeader, frame []byte) (out [][]byte) {
	last := ethernet([]byte("the last frame"), 0x8035)
	w.write(header, frame)
	w.write(virtioHeader{}, last)
	for {
		buffer := make([]byte, 10_000)
		deadline := w.far.SetReadDeadline(time.Now().Add(time.Minute))
		n, err := w.far.Read(buffer)
		if err = errors.Join(deadline, err); err != nil {
			w.t.Errorf("reading the far tap: %v", err)
		}
		if err != nil || bytes.Equal(buffer[:n], last) {
			return out
		}
		out = append(out, buffer[:n])
	}
}

func (w wire) write(header virtioHeader, frame []byte) {
	start, _ := binary.Append(nil, binary.NativeEndian, header)
	if _, err := w.near.Write(append(start, frame...)); err != nil {
		w.t.Errorf("writing to the guest's tap: %v", err)
	}
}

const lost = 0xff

// dscp is that with which a frame of 1,000 bytes arrives, or lost.
func (w wire) dscp(to netip.Addr) uint8 {
	if out := w.cross(virtioHeader{}, udp(to, 1000)); len(out) == 1 {
		return dscpAt(out[0], ethernetHeader)
	}
	return lost
}

func (w wire) drain(to netip.Addr) (bytes int) {
	for range 2 * burst / 1000 {
		if w.dscp(to) == smallDSCP {
			bytes += 1000
		}
	}
	return bytes
}

func (w wire) attach(d *Datapath, identity string, c Config) *Port {
	w.t.Helper()
	port, err := d.Attach(w.ifindex, identity, c)
	check(w.t, err)
	return port
}

func (w wire) tc(arguments string) string {
	w.t.Helper()
	output, err := exec.Command("tc", strings.Fields(arguments)...).CombinedOutput()
	if err != nil {
		w.t.Fatalf("tc %s: %v\n%s", arguments, err, output)
	}
	return string(output)
}

// frozen earns next to nothing while a test runs.
func frozen() Config {
	c := standard()
	c.Limits.Rate, c.Limits.Recheck = 8, time.Nanosecond
	return c
}

// eachHook runs a test on each of this kernel's hooks.
func eachHook(t *testing.T, run func(*testing.T, wire, Options)) {
	if haveTCX() {
		t.Run("tcx", func(t *testing.T) { run(t, newWire(t), Options{}) })
	}
	t.Run("cls_bpf", func(t *testing.T) { run(t, newWire(t), Options{ForceClsBPF: haveTCX()}) })
}

func TestFramesFromATapChangeOnlyInDSCPAndVLANPriority(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		c := standard()
		c.Limits.Pin = policy.Small
		port := w.attach(open(t, options), "vm", c)
		var tags []uint16
		var sent uint64
		for depth := range maxVLANs + 2 {
			for _, to := range []netip.Addr{v4(1), v6(1)} {
				// Of a frame beyond a page, only as much is linear as the guest says.
				for _, length := range []int{100, 8000} {
					frame := udp(to, length, tags...)
					wanted, _, unparsed := expected(frame)
					if !unparsed {
						wanted, sent = tagged(wanted, ethernetHeader+4*depth, smallDSCP), sent+uint64(length)
					}
					if out := w.cross(virtioHeader{Linear: ethernetHeader}, frame); len(out) != 1 || !bytes.Equal(out[0], wanted) {
						t.Errorf("%d bytes to %v under %d tags came out as\n%.90x, want\n%.90x", length, to, depth, out, wanted)
					}
				}
			}
			tags = append(tags, []uint16{0x88a8, 0x8100}[depth%2], 0xe001+uint16(depth))
		}
		want(t, "counters", countersOf(t, port), Counters{SmallPackets: 4 * (maxVLANs + 1), SmallBytes: sent, Unparsed: 4})
	})
}

func TestOffloadPacketsAreChargedWhatTheWireCarries(t *testing.T) {
	w, c := newWire(t), standard()
	c.Limits.Pin = policy.Small
	port := w.attach(open(t, Options{}), "vm", c)
	for _, test := range []struct {
		name                              string
		to                                netip.Addr
		extension, options, payload, size int
		tags                              []uint16
	}{
		{name: "IPv4", to: v4(1), options: 12, payload: 60_000, size: 1448},
		{name: "IPv6", to: v6(1), options: 12, payload: 60_000, size: 1428},
		{name: "one segment", to: v4(1), payload: 500, size: 1460},
		{name: "tiny segments", to: v4(1), options: 40, payload: 64, size: 1},
		{name: "an extension header", to: v6(1), extension: 800, payload: 5000, size: 77},
		{name: "two VLAN tags", to: v4(1), payload: 5000, size: 100, tags: []uint16{0x88a8, 0xe001, 0x8100, 0xe002}},
	} {
		pseudo := func(length int) []byte {
			return slices.Concat(sourceFor(test.to).AsSlice(), test.to.AsSlice(), words(protoTCP, uint16(length)))
		}
		length := 20 + test.options + test.payload
		segment := words(9, 9, 0, 1, 0, 1, uint16(20+test.options)/4<<12|0x10, 1000, sum(pseudo(length)), 0)
		segment = append(segment, bytes.Repeat([]byte{1}, length-20)...)
		frame, offload := ip(test.to, protoTCP, segment, test.tags...), uint8(unix.VIRTIO_NET_HDR_GSO_TCPV4)
		if test.to.Is6() {
			offload = unix.VIRTIO_NET_HDR_GSO_TCPV6
		}
		if test.extension > 0 {
			extension := append([]byte{protoTCP, byte(test.extension/8 - 1)}, make([]byte, test.extension-2)...)
			frame = ip(test.to, 60, append(extension, segment...))
		}
		network, transport := ethernetHeader+2*len(test.tags), len(frame)-length

		before, carried, payload := countersOf(t, port).SmallBytes, 0, 0
		header := virtioHeader{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, offload, ethernetHeader, uint16(test.size), uint16(transport), 16}
		for _, out := range w.cross(header, frame) {
			carried, payload = carried+len(out), payload+len(out)-transport-20-test.options
			if !bytes.Equal(out, tagged(out, network, smallDSCP)) || sum(append(pseudo(len(out)-transport), out[transport:]...)) != 0xffff {
				t.Fatalf("%s: a segment has a wrong DSCP or checksum: %.100x", test.name, out)
			}
		}
		want(t, test.name+": payload", payload, test.payload)
		want(t, test.name+": bytes charged", int(countersOf(t, port).SmallBytes-before), carried)
	}
}
