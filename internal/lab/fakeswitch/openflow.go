package fakeswitch

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

var be = binary.BigEndian

// Message types of OpenFlow 1.5. A reply's is its request's plus one.
const (
	typeHello         = 0
	typeError         = 1
	typeEcho          = 2
	typeFeatures      = 5
	typeGetConfig     = 7
	typeSetConfig     = 9
	typePacketIn      = 10
	typeFlowRemoved   = 11
	typeFlowMod       = 14
	typeMultipart     = 18
	typeBarrier       = 20
	typeMeterMod      = 29
	typeBundleControl = 33
	typeBundleAdd     = 34

	multipartFlows         = 1
	multipartAggregate     = 2
	multipartQueues        = 5
	multipartMeterStats    = 9
	multipartMeters        = 10
	multipartMeterFeatures = 11
	multipartPorts         = 13

	headerSize = 8
)

func appendMessage(out []byte, kind byte, xid uint32, body []byte) []byte {
	out = be.AppendUint16(append(out, 6, kind), uint16(headerSize+len(body)))
	return append(be.AppendUint32(out, xid), body...)
}

// peer is one OpenFlow connection.
type peer struct {
	conn   net.Conn
	bridge *bridge
	// staged are the flow changes of the open bundle, and stagedXIDs their transaction ids.
	staged     [][]byte
	stagedXIDs []uint32
	// hits, unless zero, makes each flow change count so many packets instead.
	hits uint64
}

// OpenBridge connects to a bridge as ovs-ofctl does, to read or to tamper with what it holds.
func (h *Host) OpenBridge(ctx context.Context, name string) (*ofctl.Conn, error) {
	return h.openBridge(ctx, name, 0)
}

func (h *Host) openBridge(ctx context.Context, name string, hits uint64) (*ofctl.Conn, error) {
	h.mu.Lock()
	b := h.bridgeCalled(name)
	h.mu.Unlock()
	if b == nil {
		return nil, fmt.Errorf("there is no bridge %s", name)
	}
	ours, theirs := net.Pipe()
	go h.serveBridge(&peer{conn: ours, bridge: b, hits: hits})
	return ofctl.Open(ctx, theirs)
}

func (h *Host) write(p *peer, messages []byte) (err error) {
	if !h.faults.Silent {
		_, err = p.conn.Write(messages)
	}
	return err
}

func (h *Host) serveBridge(p *peer) {
	defer func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(p.bridge.listeners, p)
	}()
	in := bufio.NewReader(p.conn)
	var header [headerSize]byte
	var body, out []byte
	for err := error(nil); err == nil; {
		if _, err := io.ReadFull(in, header[:]); err != nil {
			return
		}
		size := int(be.Uint16(header[2:])) - headerSize
		body = slices.Grow(body[:0], size)[:size]
		if _, err := io.ReadFull(in, body); err != nil {
			return
		}
		h.mu.Lock()
		if out = h.reply(p, out, header[1], be.Uint32(header[4:]), body); in.Buffered() == 0 && len(out) > 0 {
			err = h.write(p, out)
			out = out[:0]
		}
		h.mu.Unlock()
	}
}

func appendRefusal(out []byte, xid uint32, why refusal) []byte {
	if why == 0 {
		return out
	}
	return appendMessage(out, typeError, xid, be.AppendUint32(nil, uint32(why)))
}

func (h *Host) reply(p *peer, out []byte, kind byte, xid uint32, body []byte) []byte {
	switch b := p.bridge; kind {
	case typeHello:
		return appendMessage(out, kind, 0, nil)
	case typeEcho, typeBarrier:
		return appendMessage(out, kind+1, xid, body)
	case typeFeatures:
		return appendMessage(out, kind+1, xid, append(be.AppendUint64(nil, b.datapathID), make([]byte, 16)...))
	case typeGetConfig:
		return appendMessage(out, kind+1, xid, make([]byte, 4))
	case typeSetConfig:
		b.listeners[p] = true
	case typeFlowMod:
		if p.hits != 0 {
			b.hit(body, p.hits)
			return out
		}
		_, why := b.changeFlows([][]byte{body}, h.flowLimit(b))
		return appendRefusal(out, xid, why)
	case typeBundleAdd:
		p.staged, p.stagedXIDs = append(p.staged, slices.Clone(body[8+headerSize:])), append(p.stagedXIDs, xid)
	case typeBundleControl:
		return h.controlBundle(p, out, xid, body)
	case typeMeterMod:
		return appendRefusal(out, xid, b.changeMeter(body, h.meterRoom()))
	case typeMultipart:
		return appendParts(out, xid, body[:2], h.read(b, be.Uint16(body), body[8:]))
	}
	return out
}

// controlBundle refuses a member under its own id, and then the commit, as Open vSwitch does.
func (h *Host) controlBundle(p *peer, out []byte, xid uint32, body []byte) []byte {
	const stepAt, commit = 5, 4
	staged, xids := p.staged, p.stagedXIDs
	if p.staged, p.stagedXIDs = nil, nil; body[stepAt] == commit {
		if refused, why := p.bridge.changeFlows(staged, h.flowLimit(p.bridge)); why != 0 {
			return appendRefusal(appendRefusal(out, xids[refused], why), xid, bundleFailed)
		}
	}
	body[stepAt]++
	return appendMessage(out, typeBundleControl, xid, body)
}

func (h *Host) flowLimit(b *bridge) int {
	if b.name != Bridge {
		return 0
	}
	return h.faults.FlowLimit
}

func (h *Host) meterRoom() int {
	if h.faults.NoMeters {
		return 0
	}
	return cmp.Or(h.faults.MeterLimit, 200_000)
}

// appendParts splits a multipart reply between its entries.
func appendParts(out []byte, xid uint32, kind []byte, entries [][]byte) []byte {
	const flagsAt, most = headerSize + 2, 65535
	prefix := []byte{kind[0], kind[1], 0, 0, 0, 0, 0, 0}
	start := len(out)
	out = appendMessage(out, typeMultipart+1, xid, prefix)
	for _, entry := range entries {
		if len(out)-start+len(entry) > most {
			be.PutUint16(out[start+flagsAt:], 1) // more follows
			start = len(out)
			out = appendMessage(out, typeMultipart+1, xid, prefix)
		}
		out = append(out, entry...)
		be.PutUint16(out[start+2:], uint16(len(out)-start))
	}
	return out
}

func (h *Host) read(b *bridge, kind uint16, request []byte) (entries [][]byte) {
	switch kind {
	case multipartFlows:
		return b.selectFlows(request)
	case multipartAggregate:
		return [][]byte{aggregate(b.selectFlows(request))}
	case multipartQueues:
		for _, queue := range b.queues {
			const size = 48
			entry := be.AppendUint32(be.AppendUint32([]byte{0, size, 7: 0}, queue[0]), queue[1])
			entries = append(entries, append(entry, make([]byte, size-len(entry))...))
		}
	case multipartPorts: // only the bridge's own
		const size, nameAt, longestName = 40, 16, 15
		entry := []byte{0xff, 0xff, 0xff, 0xfe, 0, size, size - 1: 0}
		copy(entry[nameAt:][:longestName], b.name)
		return [][]byte{entry}
	case multipartMeterFeatures:
		return [][]byte{append(be.AppendUint32(nil, uint32(h.meterRoom())), make([]byte, 20)...)}
	case multipartMeters:
		for _, m := range b.meters {
			entries = append(entries, m.description)
		}
	case multipartMeterStats:
		if id := be.Uint32(request); b.meters[id] != nil {
			return [][]byte{b.meters[id].stats(id)}
		} else if id == 0xffffffff {
			for id, m := range b.meters {
				entries = append(entries, m.stats(id))
			}
		}
	}
	return entries
}

func aggregate(flows [][]byte) []byte {
	var packets uint64
	for _, f := range flows {
		packets += flow(f).packets()
	}
	counters := be.AppendUint32([]byte{0, 0, 0, 24, 0x80, 0x02, 3 << 1, 4}, uint32(len(flows)))
	return be.AppendUint64(append(counters, 0x80, 0x02, 4<<1, 8), packets)
}
