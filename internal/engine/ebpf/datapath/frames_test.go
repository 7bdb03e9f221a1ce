//go:build integration

package datapath

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

const maxVLANs = 4

// expected is what a guest that is pinned small makes of any frame, and whether that is unparsed.
// The IPv4 checksum is left as it came.
func expected(frame []byte) (out []byte, ipv4Header int, unparsed bool) {
	out, offset := slices.Clone(frame), ethernetHeader
	etherType := func() uint16 { return binary.BigEndian.Uint16(out[offset-2:]) }
	for ; etherType() == 0x8100 || etherType() == 0x88a8; offset += 4 {
		if offset == ethernetHeader+4*maxVLANs || len(out) < offset+4 {
			return out, 0, true
		}
		out[offset] &= 0x1f
	}
	switch header := out[offset:]; etherType() {
	case 0x0800:
		if len(header) < 20 || header[0] < 0x45 || header[0] > 0x4f || len(header) < int(header[0]&0xf)*4 {
			return out, 0, true
		}
		header[1] = smallDSCP<<2 | header[1]&3
		return out, offset, false
	case 0x86dd:
		if len(header) < 40 || header[0]>>4 != 6 {
			return out, 0, true
		}
		return tagged(out, offset, smallDSCP), 0, false
	case 0x0806, 0x8035, 0x88cc, 0x8809:
		return out, 0, false
	}
	return out, 0, etherType() >= 0x600
}

func sampleFrames() (frames [][]byte) {
	fragment, options := udp(v4(1), 64), udp(v4(1), 90)
	fragment[20], fragment[21], options[14] = 0x20, 0x10, 0x4f
	frames = append(frames, fragment, options, ip(v6(1), 44, make([]byte, 16)), ip(v4(1), 0, nil), ip(v6(1), 0, words(0x00ff, 0, 0, 0)))
	for _, etherType := range []uint16{0x0800, 0x86dd, 0x0806, 0x8035, 0x88cc, 0x8809, 0x8847, 0x8864, 0x9100, 46} {
		frames = append(frames, ethernet(bytes.Repeat([]byte{0x44}, 46), etherType))
	}
	var tags []uint16
	for depth := range maxVLANs + 2 {
		frames = append(frames, udp(v4(1), 90, tags...), udp(v6(1), 90, tags...))
		tags = append(tags, []uint16{0x88a8, 0x8100}[depth%2], 0xf001+uint16(depth))
	}
	return frames
}

func FuzzFrames(f *testing.F) {
	for _, frame := range sampleFrames() {
		f.Add(frame, uint16(0))
		f.Add(frame, uint16(1))
	}
	g := pinnedSmall(f)
	f.Fuzz(func(t *testing.T, frame []byte, segmentSize uint16) {
		// BPF_PROG_TEST_RUN refuses a frame that claims to be IP and has no room for the header.
		if len(frame) < ethernetHeader || len(frame) > 3000 ||
			len(frame) < ethernetHeader+map[string]int{"\x08\x00": 20, "\x86\xdd": 40}[string(frame[12:14])] {
			return
		}
		passesUnharmed(t, g.Port, frame, func() []byte {
			out, _ := guest{g.Port, t, g.now}.pass(frame, skb{Size: uint32(segmentSize)})
			return out
		})
	})
}

func TestTruncatedFramesPassUnharmed(t *testing.T) {
	w, c := newWire(t), standard()
	c.Limits.Pin = policy.Small
	cross := func(frame []byte) []byte { return slices.Concat(w.cross(virtioHeader{}, frame)...) }
	// Linux itself drops a few, such as those that end in a VLAN tag.
	var frames [][]byte
	dropped := 0
	for _, whole := range sampleFrames() {
		for length := ethernetHeader; length < len(whole); length++ {
			if bytes.Equal(cross(whole[:length]), whole[:length]) {
				frames = append(frames, whole[:length])
			} else {
				dropped++
			}
		}
	}
	if dropped > len(frames)/4 {
		t.Fatalf("the bare bridge drops %d frames, and passes %d", dropped, len(frames))
	}
	port := w.attach(open(t, Options{}), "vm", c)
	for _, frame := range frames {
		passesUnharmed(t, port, frame, func() []byte { return cross(frame) })
	}
}

func pinnedSmall(t testing.TB) guest {
	c := standard()
	c.Limits.Pin = policy.Small
	return newGuest(t, c)
}

func passesUnharmed(t *testing.T, port *Port, frame []byte, pass func() []byte) {
	before := countersOf(t, port).Unparsed
	got := pass()
	wanted, header, unparsed := expected(frame)
	if header > 0 && len(got) == len(frame) {
		want(t, "the IPv4 header's sum", sum(got[header:header+20]), sum(frame[header:header+20]))
		copy(wanted[header+10:header+12], got[header+10:])
	}
	if !bytes.Equal(got, wanted) {
		t.Fatalf("the frame\n%x became\n%x, want\n%x", frame, got, wanted)
	}
	want(t, fmt.Sprintf("%x is unparsed", frame), countersOf(t, port).Unparsed > before, unparsed)
}

func TestOnlySmallPacketsHaveTheSmallPriority(t *testing.T) {
	g, c := newGuest(t, standard()), standard()
	priority := func(to netip.Addr, in uint32) uint32 {
		_, out := g.pass(udp(to, 100), skb{Priority: in})
		return out.Priority
	}
	g.drain(v4(2))
	want(t, "small", priority(v4(1), 5), smallPriority)
	want(t, "large", priority(v4(2), 5), 5)
	want(t, "large, and asking for it", priority(v4(2), smallPriority), 0)
	c.SmallPriority = 0
	check(t, g.Configure(c))
	want(t, "small, with none set", priority(v4(1), 5), 5)
}

func TestObservingCountsAndAltersNothing(t *testing.T) {
	c := standard()
	c.Enforce = false
	g, frame := newGuest(t, c), udp(v4(1), 3000, 0x8100, 0xe001)
	for range 4 {
		if got, out := g.pass(frame, skb{Priority: 5}); !bytes.Equal(got, frame) || out.Priority != 5 {
			t.Errorf("the frame starts %x, with priority %d", got[:40], out.Priority)
		}
	}
	want(t, "counters", countersOf(t, g.Port), Counters{SmallPackets: 3, SmallBytes: 9000, LargePackets: 1, LargeBytes: 3000})
}

func TestHeadersThatCannotBeReadAreNotFree(t *testing.T) {
	g := pinnedSmall(t)
	charged := func(frame []byte, in skb) int {
		before := countersOf(t, g.Port).SmallBytes
		g.pass(frame, in)
		return int(countersOf(t, g.Port).SmallBytes - before)
	}
	const inner = 8 + 14 + 20 + 32
	want(t, "100 bytes in VXLAN, one to a segment", charged(udp(v4(1), 42+inner+100), skb{Size: 1, Segments: 100}), 100*(42+inner+1))

	chain := slices.Concat(bytes.Repeat(words(60<<8, 0, 0, 0), 20), words(protoUDP<<8, 0, 0, 0), make([]byte, 8+100))
	if got, wire := charged(ip(v6(1), 60, chain), skb{Size: 1}), 100*(54+21*8+8+1); got < wire {
		t.Errorf("behind 21 extension headers, %d bytes on the wire were charged as %d", wire, got)
	}
}

func TestAnOffloadPacketBeyondTheBurstIsLargeAndWedgesNothing(t *testing.T) {
	g := newGuest(t, standard())
	frame, _ := g.pass(udp(v4(1), 3000), skb{Size: 1})
	want(t, "its DSCP", dscpAt(frame, ethernetHeader), largeDSCP)
	g.wait(recheck - time.Nanosecond)
	want(t, "small within the re-check", g.small(v4(1), 500), false)
	g.wait(time.Nanosecond)
	want(t, "small bytes after it", g.drain(v4(1)), burst-500)
}
