package fakeswitch

import (
	"maps"
	"slices"
)

// bridge holds flows and meters.
type bridge struct {
	name       string
	datapathID uint64
	lastPort   int
	routes     []route
	// queues are pairs of a port and a queue.
	queues [][2]uint32
	// listeners have asked for events.
	listeners map[*peer]bool
	// flows are by table, priority and match.
	flows      map[string]flow
	selections map[string][][]byte
	meters     map[uint32]*meter
}

func newBridge(name string, datapathID uint64) *bridge {
	return &bridge{
		name: name, datapathID: datapathID, listeners: map[*peer]bool{},
		flows: map[string]flow{}, selections: map[string][][]byte{}, meters: map[uint32]*meter{},
	}
}

// refusal is the type and code of an OpenFlow error. Zero is none.
type refusal uint32

const (
	tableFull    refusal = 5<<16 | 1
	meterExists  refusal = 12<<16 | 1
	invalidMeter refusal = 12<<16 | 2
	unknownMeter refusal = 12<<16 | 3
	outOfMeters  refusal = 12<<16 | 10
	bundleFailed refusal = 17<<16 | 13
)

// flow is an entry as it is reported. It is replaced whole, never changed.
type flow []byte

const flowMatchAt, flowCountersSize = 24, 16

// padded is the size of the match at the start of wire.
func padded(wire []byte) int { return (int(be.Uint16(wire[2:])) + 7) &^ 7 }

func (f flow) table() uint8   { return f[4] }
func (f flow) expires() bool  { return be.Uint16(f[8:]) != 0 }
func (f flow) cookie() uint64 { return be.Uint64(f[16:]) }

// counters starts with the flow's counters, and goes on with its instructions.
func (f flow) counters() []byte { return f[flowMatchAt+padded(f[flowMatchAt:]):] }
func (f flow) packets() uint64  { return be.Uint64(f.counters()[8:]) }

func (f flow) withPackets(packets uint64) flow {
	f = slices.Clone(f)
	be.PutUint64(f.counters()[8:], packets)
	return f
}

// meter is the one that drops the flow's packets, or 0. Its action has to come first.
func (f flow) meter() uint32 {
	const actionMeter = 29
	if do := f.counters()[flowCountersSize:]; len(do) >= 16 && be.Uint16(do[8:]) == actionMeter {
		return be.Uint32(do[12:])
	}
	return 0
}

func parseFlowMod(mod []byte) (key string, f flow, adds bool) {
	const add, matchAt = 0, 40
	cookie, table, command, idle, priority := mod[:8], mod[16], mod[17], mod[18:20], mod[22:24]
	match := mod[matchAt:][:padded(mod[matchAt:])]
	counters := []byte{0, 0, 0, flowCountersSize, 0x80, 0x02, 4 << 1, 8, flowCountersSize - 1: 0}
	f = slices.Concat([]byte{0, 0, 0, 0, table, 0}, priority, idle, make([]byte, 6), cookie, match, counters, mod[matchAt+len(match):])
	be.PutUint16(f, uint16(len(f)))
	return string(slices.Concat([]byte{table}, priority, match)), f, command == add
}

// changeFlows makes all the changes or none, and tells which one it refuses.
func (b *bridge) changeFlows(mods [][]byte, limit int) (refused int, why refusal) {
	clear(b.selections)
	before := map[string]flow{}
	for i, mod := range mods {
		key, f, adds := parseFlowMod(mod)
		old := b.flows[key]
		if _, noted := before[key]; !noted {
			before[key] = old
		}
		switch {
		case !adds:
			if old != nil && old.cookie() == f.cookie() {
				delete(b.flows, key)
			}
		case f.meter() != 0 && b.meters[f.meter()] == nil:
			why = invalidMeter
		case old != nil:
			b.flows[key] = f.withPackets(old.packets())
		case limit != 0 && f.table() == 0 && b.flowsInFirstTable() >= limit:
			why = tableFull
		default:
			b.flows[key] = f
		}
		if why != 0 {
			maps.Copy(b.flows, before)
			b.deleteFlows(func(f flow) bool { return f == nil })
			return i, why
		}
	}
	return 0, 0
}

func (b *bridge) flowsInFirstTable() (count int) {
	for _, f := range b.flows {
		if f.table() == 0 {
			count++
		}
	}
	return count
}

func (b *bridge) deleteFlows(matches func(flow) bool) {
	clear(b.selections)
	maps.DeleteFunc(b.flows, func(_ string, f flow) bool { return matches(f) })
}

// selectFlows remembers its answers until a flow changes, so that the controller's regular checks
// take little of the CPU that the fake shares with it.
func (b *bridge) selectFlows(request []byte) [][]byte {
	const anyTable = 0xff
	selected, known := b.selections[string(request)]
	if known {
		return selected
	}
	table, cookie, mask := request[0], be.Uint64(request[16:]), be.Uint64(request[24:])
	for _, f := range b.flows {
		if (table == anyTable || table == f.table()) && (f.cookie()^cookie)&mask == 0 {
			selected = append(selected, f)
		}
	}
	b.selections[string(request)] = selected
	return selected
}

type meter struct {
	description []byte
	// flooded makes the meter drop between any two readings.
	flooded bool
	drops   uint64
}

func (b *bridge) changeMeter(mod []byte, room int) refusal {
	const add, remove = 0, 2
	id := be.Uint32(mod[4:])
	switch command, exists := be.Uint16(mod), b.meters[id] != nil; {
	case command == remove:
		delete(b.meters, id)
		b.deleteFlows(func(f flow) bool { return f.meter() == id })
		return 0
	case command == add && exists:
		return meterExists
	case command == add && len(b.meters) >= room:
		return outOfMeters
	case command == add:
		b.meters[id] = &meter{}
	case !exists:
		return unknownMeter
	}
	// A description is the request with its length in place of the command.
	m := b.meters[id]
	m.description = append(be.AppendUint16(m.description[:0], uint16(len(mod))), mod[2:]...)
	return 0
}

func (m *meter) stats(id uint32) []byte {
	const size = 56
	if m.flooded {
		m.drops++
	}
	entry := make([]byte, size)
	be.PutUint32(entry, id)
	be.PutUint16(entry[4:], size)
	be.PutUint64(entry[16:], m.drops)
	be.PutUint64(entry[40:], m.drops)
	return entry
}

// MetersAt counts the host's meters whose rate is so many kbit/s.
func (h *Host) MetersAt(kbps uint32) (count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, b := range h.bridges {
		for _, m := range b.meters {
			if be.Uint32(m.description[12:]) == kbps {
				count++
			}
		}
	}
	return count
}
