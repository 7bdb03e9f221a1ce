package ofctl

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/smallfirst/smallfirst/internal/keepalive"
)

// fakeSwitch plays the other end of a connection.
type fakeSwitch struct {
	net.Conn
	buffer []byte
}

func (s *fakeSwitch) next() incoming {
	m, _ := read(s, &s.buffer)
	return m
}

func reply(kind uint8, xid uint32) packer { return packer{}.u8(version15).u8(kind).u16(0).u32(xid) }

func (s *fakeSwitch) send(p packer) { _, _ = s.Write(p.sized(0)) }

// open runs script behind the handshake.
func open(t *testing.T, script func(s *fakeSwitch)) *Conn {
	ours, theirs := net.Pipe()
	go func() {
		s := &fakeSwitch{Conn: theirs}
		s.next()
		s.send(reply(typeHello, 0))
		s.send(reply(typeFeaturesRequest+1, s.next().xid).u64(0xabc).zeros(16))
		script(s)
		_, _ = io.Copy(io.Discard, s)
	}()
	conn, err := Open(t.Context(), ours)
	if err != nil || conn.DatapathID() != 0xabc {
		t.Fatalf("got %v, %v", conn, err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func part(xid uint32, kind uint16, more uint16) packer {
	return reply(typeMultipartReply, xid).u16(kind).u16(more).zeros(4)
}

func (p packer) meter(id uint32) packer {
	return p.u16(24).u16(Meter{}.flags()).u32(id).u16(bandDrop).u16(16).u32(10).u32(20).zeros(4)
}

func TestRepliesComeInParts(t *testing.T) {
	conn := open(t, func(s *fakeSwitch) {
		xid := s.next().xid
		s.send(part(xid, multipartMeters, 1).meter(1).meter(2))
		s.send(part(xid+9, multipartMeters, 0).meter(7))
		s.send(part(xid, multipartMeters, 0).meter(3))
	})
	meters, err := conn.Meters(t.Context())
	if want := []Meter{{ID: 1, Rate: 10, Burst: 20}, {ID: 2, Rate: 10, Burst: 20}, {ID: 3, Rate: 10, Burst: 20}}; err != nil || !slices.Equal(meters, want) {
		t.Errorf("got %v, %v", meters, err)
	}
}

func TestErrorsAreMatchedToTheirRequests(t *testing.T) {
	conn := open(t, func(s *fakeSwitch) {
		_, second, _, barrier := s.next(), s.next(), s.next(), s.next()
		s.send(reply(typeError, second.xid).u16(12).u16(10))
		s.send(reply(typeBarrier+1, barrier.xid))
	})
	refused, err := conn.ChangeMeters(t.Context(), MeterChanges{Add: []Meter{{ID: 5}, {ID: 6}}, Delete: []uint32{7}})
	if err != nil || len(refused) != 1 || refused[6] != ErrOutOfMeters {
		t.Errorf("got %v, %v", refused, err)
	}
}

func TestBundleWithARefusedMemberIsDiscarded(t *testing.T) {
	steps := make(chan uint16, 1)
	conn := open(t, func(s *fakeSwitch) {
		_, _, second, barrier := s.next(), s.next(), s.next(), s.next()
		s.send(reply(typeError, second.xid).u16(5).u16(1))
		s.send(reply(typeBarrier+1, barrier.xid))
		control := s.next()
		control.body.u32()
		steps <- control.body.u16()
		s.send(reply(typeBundleControl, control.xid))
	})
	err := conn.ChangeFlows(t.Context(), nil, []Flow{{Table: 1}, {Table: 2}})
	if step := <-steps; step != bundleDiscard || err == nil || !strings.Contains(err.Error(), "OFPFMFC_TABLE_FULL") {
		t.Errorf("the bundle ended with step %d and %v", step, err)
	}
}

func TestBundleThatFailsAtCommitTellsWhichFlowAndWhy(t *testing.T) {
	conn := open(t, func(s *fakeSwitch) {
		_, _, second, _, barrier := s.next(), s.next(), s.next(), s.next(), s.next()
		s.send(reply(typeBarrier+1, barrier.xid))
		commit, barrier := s.next(), s.next()
		s.send(reply(typeError, second.xid).u16(5).u16(1))
		s.send(reply(typeError, commit.xid).u16(17).u16(13))
		s.send(reply(typeBarrier+1, barrier.xid))
	})
	err := conn.ChangeFlows(t.Context(), []Flow{{Table: 1}}, []Flow{{Table: 2}, {Table: 3}})
	if refused, _ := errors.AsType[FlowError](err); refused != (FlowError{Table: 2, Cause: ErrTableFull}) || !errors.Is(err, ErrTableFull) {
		t.Errorf("got %v", err)
	}
}

func TestLateReplyIsNotTakenForTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := open(t, func(s *fakeSwitch) {
			late, timely := s.next(), s.next()
			s.send(part(late.xid, multipartMeterFeatures, 0).u32(1))
			s.send(part(timely.xid, multipartMeterFeatures, 0).u32(2))
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := conn.MaxMeters(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		if got, err := conn.MaxMeters(t.Context()); got != 2 || err != nil {
			t.Errorf("got %d, %v", got, err)
		}
	})
}

func TestSwitchIsKeptOnlyWhileItAnswersProbes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fellSilent time.Time
		conn := open(t, func(s *fakeSwitch) {
			s.send(reply(typeEchoRequest, 77).raw("hi"))
			if m := s.next(); m.kind != typeEchoReply || m.xid != 77 || string(m.body.rest) != "hi" {
				t.Errorf("our answer to a probe is %+v", m)
			}
			for range 10 {
				s.send(reply(typeEchoReply, s.next().xid))
			}
			fellSilent = time.Now()
		})
		<-conn.Done()
		if took := time.Since(fellSilent); !errors.Is(conn.Err(), keepalive.ErrSilent) || took > 10*time.Second {
			t.Errorf("dropped after %v of silence: %v", took, conn.Err())
		}
	})
}

func TestEndlessReplyIsCutOff(t *testing.T) {
	conn := open(t, func(s *fakeSwitch) {
		endless := part(s.next().xid, multipartMeterFeatures, 1).zeros(65000).sized(0)
		for err := error(nil); err == nil; {
			_, err = s.Write(endless)
		}
	})
	if _, err := conn.MaxMeters(t.Context()); err == nil || !strings.Contains(err.Error(), "larger than the limit") {
		t.Errorf("got %v", err)
	}
}

func TestOlderSwitchIsRefused(t *testing.T) {
	ours, theirs := net.Pipe()
	go func() {
		_, _ = theirs.Write([]byte{4, typeHello, 0, 8, 0, 0, 0, 1})
		_, _ = io.Copy(io.Discard, theirs)
	}()
	if _, err := Open(t.Context(), ours); !errors.Is(err, errVersion) {
		t.Errorf("got %v", err)
	}
}

func TestMatchesAreEqualInAnyOrderAndWidth(t *testing.T) {
	addr := netip.MustParseAddr("2001:db8::1")
	m := Matching(Register(15).Bits(1, 1), IPDst(addr), Register(14).Bits(7, 0xff), EthType(0x86dd), Register(15).Bits(0, 2), InPort(3))
	if m != Matching(InPort(3), EthType(0x86dd), IPDst(addr), Register(14).Bits(7, 0xff), Register(15).Bits(1, 3)) {
		t.Error("the order of fields matters")
	}
	got, _ := m.IPDst()
	if value, mask := m.Register(15); value != 1 || mask != 3 || got != addr || m.InPort() != 3 {
		t.Errorf("read back %d/%d, %v and port %d", value, mask, got, m.InPort())
	}
}

// FuzzReceive feeds a switch's bytes to the reader while a request of each kind waits.
func FuzzReceive(f *testing.F) {
	flow := Flow{
		Match: Matching(InPort(1), Register(3).Bits(1, 1), CtValid()),
		Do:    Apply(Metered(4), Clone(Resubmit(9), Conntrack{2}.Commit(CopyToMark(5))), Set(Register(1).Bits(2, 2)), ToController(1, 2, 3)),
	}
	entry := packer{}.zeros(24).match(flow.Match).u16(0).u16(4).zeros(4).raw(flow.Do.wire)
	entry[1] = byte(len(entry))
	f.Add(uint8(0), []byte(append(part(1, multipartFlows, 0), entry...).sized(0)))
	f.Add(uint8(1), []byte(part(1, multipartMeters, 0).meter(1).sized(0)))
	f.Add(uint8(2), []byte(part(1, multipartMeterStats, 0).u32(1).u16(56).zeros(50).sized(0)))
	f.Add(uint8(0), []byte(reply(typePacketIn, 0).zeros(16).match(flow.Match).zeros(62).sized(0)))
	f.Add(uint8(0), []byte(reply(typeFlowRemoved, 0).zeros(16).sized(0)))
	decoders := []func(*cursor){
		func(c *cursor) {
			stats := c.flowStats()
			stats.Uses()
			stats.Match.IPDst()
			stats.Match.EthDst()
		},
		func(c *cursor) { c.meter() },
		func(c *cursor) { c.meterStats() },
	}
	f.Fuzz(func(t *testing.T, decoder uint8, wire []byte) {
		ours, _ := net.Pipe()
		conn := &Conn{events: make(chan Event, 1), peer: keepalive.New(ours, nil)}
		defer conn.Close()
		conn.begin(&exchange{xids: xids{count: 2}, staged: xids{7, 2}, done: make(chan struct{}), decode: func(body *cursor) {
			for body.more() {
				decoders[int(decoder)%len(decoders)](body)
			}
		}})
		if conn.receive(bytes.NewReader(append(reply(typeHello, 0).sized(0), wire...)), make(chan struct{})) == nil {
			t.Error("the reader ended without a reason")
		}
	})
}
