//go:build integration

package datapath

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/smallfirst/smallfirst/policy"
)

const (
	smallDSCP, largeDSCP, guestDSCP = 46, 10, 33
	smallPriority                   = 0x10002
	burst                           = 10_000
	recheck, idle                   = 100 * time.Millisecond, 5 * time.Second

	protoTCP, protoUDP = 6, 17
)

// standard earns a byte in 100 µs, and so a burst in a second.
func standard() Config {
	return Config{Enforce: true, SmallDSCP: smallDSCP, LargeDSCP: largeDSCP, SmallPriority: smallPriority, Limits: policy.Thresholds{
		Rate: 8 * burst, Burst: burst, SourceRate: policy.Gbit, SourceBurst: 100 * policy.MB, Recheck: recheck, Idle: idle,
	}}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%+v", err)
	}
}

func open(t testing.TB, options Options) *Datapath {
	t.Helper()
	d, err := Open(options)
	check(t, err)
	t.Cleanup(d.Close)
	return d
}

// guest is a port whose program is run by hand, on a clock that the test moves.
type guest struct {
	*Port
	t   testing.TB
	now *atomic.Int64
}

func newGuest(t testing.TB, c Config) guest {
	t.Helper()
	now := new(atomic.Int64)
	now.Store(int64(time.Hour))
	port, err := open(t, Options{clock: func() time.Duration { return time.Duration(now.Load()) }}).Unattached(c)
	check(t, err)
	return guest{port, t, now}
}

func (g guest) wait(d time.Duration) { g.now.Add(int64(d)) }

// skb is struct __sk_buff.
type skb struct {
	_        [32]byte
	Priority uint32
	_        [116]byte
	Tstamp   int64
	_        uint32
	Segments uint32
	_        uint64
	Size     uint32
	_        [12]byte
}

// pass returns the frame and the skb as the program leaves them.
func (g guest) pass(frame []byte, in skb) ([]byte, skb) {
	g.t.Helper()
	in.Tstamp = g.now.Load()
	var out skb
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: in, ContextOut: &out}
	verdict, err := g.Program().Run(&options)
	if err != nil || verdict != math.MaxUint32 {
		g.t.Errorf("the frame %x was not passed on: verdict %d, %v", frame, verdict, err)
	}
	return options.DataOut, out
}

// small sends a frame of some length, and reports its class.
func (g guest) small(to netip.Addr, length int) bool {
	g.t.Helper()
	frame, _ := g.pass(udp(to, length), skb{})
	dscp := dscpAt(frame, ethernetHeader)
	if dscp != smallDSCP && dscp != largeDSCP {
		g.t.Errorf("a packet to %v has DSCP %d", to, dscp)
	}
	return dscp == smallDSCP
}

// drain sends a burst and a half at one instant, and returns the bytes that were small.
func (g guest) drain(to netip.Addr) (bytes int) {
	g.t.Helper()
	for range 3 * burst / 2 / 500 {
		if g.small(to, 500) {
			bytes += 500
		}
	}
	return bytes
}

func pairsOf(t testing.TB, p *Port) []Pair {
	t.Helper()
	pairs, err := p.Pairs()
	check(t, err)
	return pairs
}

func countersOf(t testing.TB, p *Port) Counters {
	t.Helper()
	counters, err := p.Counters()
	check(t, err)
	return counters
}

func want[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func v4(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}) }

func v6(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0: 0xfd, 13: byte(n >> 16), 14: byte(n >> 8), 15: byte(n)})
}

func words(values ...uint16) (bytes []byte) {
	for _, value := range values {
		bytes = binary.BigEndian.AppendUint16(bytes, value)
	}
	return bytes
}

// ethernet takes the VLAN tags and the EtherType as words.
func ethernet(payload []byte, types ...uint16) []byte {
	return slices.Concat([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}, words(types...), payload)
}

func sourceFor(to netip.Addr) netip.Addr {
	if to.Is4() {
		return v4(0xffffff)
	}
	return v6(0xffffff)
}

// ip is a frame with the guest's own DSCP, and both ECN bits set.
func ip(to netip.Addr, protocol byte, payload []byte, tags ...uint16) []byte {
	const class = guestDSCP<<2 | 3
	addresses := slices.Concat(sourceFor(to).AsSlice(), to.AsSlice())
	if to.Is6() {
		header := words(0x600a|class<<4, 0xbcde, uint16(len(payload)), uint16(protocol)<<8|64)
		return ethernet(slices.Concat(header, addresses, payload), append(slices.Clone(tags), 0x86dd)...)
	}
	header := append(words(0x4500|class, uint16(20+len(payload)), 7, 0, 64<<8|uint16(protocol), 0), addresses...)
	binary.BigEndian.PutUint16(header[10:], ^sum(header))
	return ethernet(append(header, payload...), append(slices.Clone(tags), 0x0800)...)
}

func udp(to netip.Addr, frameLength int, tags ...uint16) []byte {
	length := frameLength - len(ip(to, protoUDP, nil, tags...))
	return ip(to, protoUDP, append(words(9, 9, uint16(length), 0), make([]byte, length-8)...), tags...)
}

// sum is the Internet checksum's: 0xffff over a header that is right.
func sum(data []byte) uint16 {
	var total int
	for i, b := range data {
		total += int(b) << (8 - i%2*8)
	}
	for total > 0xffff {
		total = total&0xffff + total>>16
	}
	return uint16(total)
}

func dscpAt(frame []byte, offset int) uint8 {
	if frame[offset]>>4 == 4 {
		return frame[offset+1] >> 2
	}
	return uint8(binary.BigEndian.Uint16(frame[offset:]) >> 6 & 0x3f)
}

// tagged is a copy of a sound frame, with another DSCP.
func tagged(frame []byte, offset int, dscp uint8) []byte {
	frame = slices.Clone(frame)
	header := frame[offset:]
	if header[0]>>4 == 6 {
		binary.BigEndian.PutUint16(header, binary.BigEndian.Uint16(header)&^(0x3f<<6)|uint16(dscp)<<6)
		return frame
	}
	header[1], header[10], header[11] = dscp<<2|header[1]&3, 0, 0
	binary.BigEndian.PutUint16(header[10:], ^sum(header[:header[0]&0xf*4]))
	return frame
}
