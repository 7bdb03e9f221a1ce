package ofctl

import (
	"cmp"
	"net/netip"
	"slices"
)

// fieldID is an OXM header without its mask bit and length.
type fieldID uint32

const (
	classNXM0   fieldID = 0x0000 << 16
	classNXM1   fieldID = 0x0001 << 16
	classBasic  fieldID = 0x8000 << 16
	classWide   fieldID = 0x8001 << 16
	fieldIDMask         = 0xfffffe00
	hasMask             = 0x100

	fieldInPort     = classBasic | 0<<9
	fieldEthDst     = classBasic | 3<<9
	fieldEthType    = classBasic | 5<<9
	fieldDSCP       = classBasic | 8<<9
	fieldIPProto    = classBasic | 10<<9
	fieldIPv4Dst    = classBasic | 12<<9
	fieldICMPv4Type = classBasic | 19<<9
	fieldIPv6Dst    = classBasic | 27<<9
	fieldICMPv6Type = classBasic | 29<<9
	fieldTCPFlags   = classBasic | 42<<9
	fieldVLANTCI    = classNXM0 | 4<<9
	fieldIPFrag     = classNXM1 | 26<<9
	fieldPacketMark = classNXM1 | 33<<9
	fieldCtState    = classNXM1 | 105<<9
	fieldCtZone     = classNXM1 | 106<<9
	fieldCtMark     = classNXM1 | 107<<9
	fieldXXReg0     = classNXM1 | 111<<9
)

// Register is one of Open vSwitch's sixteen 32-bit scratch registers.
type Register uint8

func (r Register) id() fieldID { return classNXM1 | fieldID(r)<<9 }

// wide is the 64-bit register that overlays r, and where r lies in it. OpenFlow
// 1.5 reports matches in that form, so we write them in it too.
func (r Register) wide() (id fieldID, shift int) {
	return classWide | fieldID(r/2)<<9, 32 * int(1-r%2)
}

// Field is a header field or a register with a value, to match or to set.
type Field struct {
	id          fieldID
	value, mask string // an empty mask is exact
}

func numberField(id fieldID, size int, value, mask uint64) Field {
	encode := func(v uint64) string { return string(packer(nil).u64(v)[8-size:]) }
	f := Field{id: id, value: encode(value & mask)}
	if all := ^uint64(0) >> (64 - 8*size); mask&all != all {
		f.mask = encode(mask)
	}
	return f
}

func exactField(id fieldID, size int, value uint64) Field {
	return numberField(id, size, value, ^uint64(0))
}

// InPort is the port that the packet came in by.
func InPort(port uint32) Field { return exactField(fieldInPort, 4, uint64(port)) }

// EthDst is the destination MAC address.
func EthDst(mac [6]byte) Field { return Field{id: fieldEthDst, value: string(mac[:])} }

// EthType is the EtherType behind any VLAN tags that the switch parses.
func EthType(kind uint16) Field { return exactField(fieldEthType, 2, uint64(kind)) }

// VLANPriority is the priority of the outer VLAN tag. Setting it to zero leaves
// an untagged frame untagged.
func VLANPriority(priority uint8) Field {
	return numberField(fieldVLANTCI, 2, uint64(priority)<<13, 0xe000)
}

// DSCP is the IP header's code point, without the ECN bits.
func DSCP(dscp uint8) Field { return exactField(fieldDSCP, 1, uint64(dscp)) }

// IPProto is the IP protocol number.
func IPProto(protocol uint8) Field { return exactField(fieldIPProto, 1, uint64(protocol)) }

// IPDst is the IPv4 or IPv6 destination.
func IPDst(addr netip.Addr) Field {
	if addr.Is4() {
		return Field{id: fieldIPv4Dst, value: string(addr.AsSlice())}
	}
	return Field{id: fieldIPv6Dst, value: string(addr.AsSlice())}
}

// Fragment tells IP fragments from whole packets.
func Fragment(is bool) Field {
	if is {
		return numberField(fieldIPFrag, 1, 1, 1)
	}
	return numberField(fieldIPFrag, 1, 0, 1)
}

// ICMPv4Type is the type of an ICMP message.
func ICMPv4Type(kind uint8) Field { return exactField(fieldICMPv4Type, 1, uint64(kind)) }

// ICMPv6Type is the type of an ICMPv6 message.
func ICMPv6Type(kind uint8) Field { return exactField(fieldICMPv6Type, 1, uint64(kind)) }

// TCPFlags is the TCP flags under mask.
func TCPFlags(flags, mask uint16) Field {
	return numberField(fieldTCPFlags, 2, uint64(flags), uint64(mask))
}

// PacketMark is the packet's mark under mask. Unlike a register, it crosses a patch port.
func PacketMark(mark, mask uint32) Field {
	return numberField(fieldPacketMark, 4, uint64(mark), uint64(mask))
}

// CtValid matches packets that conntrack has seen and has not called invalid.
func CtValid() Field {
	const invalid, tracked = 0x10, 0x20
	return numberField(fieldCtState, 4, tracked, tracked|invalid)
}

// CtMark is the connection's mark under mask.
func CtMark(mark, mask uint32) Field {
	return numberField(fieldCtMark, 4, uint64(mark), uint64(mask))
}

// Bits is the register's bits under mask.
func (r Register) Bits(value, mask uint32) Field {
	return numberField(r.id(), 4, uint64(value), uint64(mask))
}

func (f Field) numbers() (value, mask uint64) {
	read := func(s string) uint64 { return (&cursor{rest: []byte(s)}).number(len(s)) }
	if f.mask == "" {
		return read(f.value), ^uint64(0) >> (64 - 8*min(len(f.value), 8))
	}
	return read(f.value), read(f.mask)
}

func (p packer) field(f Field) packer {
	header := uint32(f.id) | uint32(len(f.value)+len(f.mask))
	if f.mask != "" {
		header |= hasMask
	}
	return p.u32(header).raw(f.value).raw(f.mask)
}

func (c *cursor) field() Field {
	header := c.u32()
	body := string(c.take(int(header & 0xff)))
	f := Field{id: fieldID(header & fieldIDMask), value: body}
	if header&hasMask != 0 {
		f.value, f.mask = body[:len(body)/2], body[len(body)/2:]
	}
	return f
}

// Match selects packets. Equal matches compare equal, whether they were built
// here or read from a switch. The zero Match selects every packet.
type Match struct{ fields string }

// Matching selects the packets that have all of the fields.
func Matching(fields ...Field) Match {
	fields = widenRegisters(fields)
	// The standard class goes first, in its own order, which puts each field
	// behind its prerequisites.
	slices.SortFunc(fields, func(a, b Field) int { return cmp.Compare(a.id^classBasic, b.id^classBasic) })
	p := make(packer, 0, 64)
	for _, f := range fields {
		p = p.field(f)
	}
	return Match{string(p)}
}

func widenRegisters(fields []Field) []Field {
	var values, masks [8]uint64
	widened := make([]Field, 0, len(fields))
	for _, f := range fields {
		if f.id < Register(0).id() || f.id > Register(15).id() {
			widened = append(widened, f)
			continue
		}
		r := Register((f.id - classNXM1) >> 9)
		_, shift := r.wide()
		value, mask := f.numbers()
		values[r/2] |= value << shift
		masks[r/2] |= mask << shift
	}
	for i, mask := range masks {
		if mask != 0 {
			id, _ := Register(2 * i).wide()
			widened = append(widened, numberField(id, 8, values[i], mask))
		}
	}
	return widened
}

func (p packer) match(m Match) packer {
	const typeOXM = 1
	start := len(p)
	return p.u16(typeOXM).u16(0).raw(m.fields).sized(start).align(start)
}

func (c *cursor) match() Match {
	_, body := c.paddedElement()
	fields := make([]Field, 0, 8)
	for body.more() {
		fields = append(fields, body.field())
	}
	c.bad = c.bad || body.bad
	return Matching(fields...)
}

func (m Match) find(id fieldID) (Field, bool) {
	for c := (cursor{rest: []byte(m.fields)}); c.more(); {
		if f := c.field(); f.id == id {
			return f, true
		}
	}
	return Field{}, false
}

// InPort is the port that m selects, or 0.
func (m Match) InPort() uint32 {
	f, _ := m.find(fieldInPort)
	port, _ := f.numbers()
	return uint32(port)
}

// EthType is the EtherType that m selects, or 0.
func (m Match) EthType() uint16 {
	f, _ := m.find(fieldEthType)
	kind, _ := f.numbers()
	return uint16(kind)
}

// EthDst is the destination MAC address that m selects, if it selects one.
func (m Match) EthDst() (mac [6]byte, ok bool) {
	f, ok := m.find(fieldEthDst)
	copy(mac[:], f.value)
	return mac, ok
}

// IPDst is the IP destination that m selects, if it selects one.
func (m Match) IPDst() (netip.Addr, bool) {
	f, ok := m.find(fieldIPv4Dst)
	if !ok {
		f, _ = m.find(fieldIPv6Dst)
	}
	return netip.AddrFromSlice([]byte(f.value))
}

// Tracks tells whether m looks at conntrack's state or mark.
func (m Match) Tracks() bool {
	_, state := m.find(fieldCtState)
	_, mark := m.find(fieldCtMark)
	return state || mark
}

// Register is what m asks of r. The mask is 0 if it asks nothing.
func (m Match) Register(r Register) (value, mask uint32) {
	id, shift := r.wide()
	f, _ := m.find(id)
	wideValue, wideMask := f.numbers()
	return uint32(wideValue >> shift), uint32(wideMask >> shift)
}
