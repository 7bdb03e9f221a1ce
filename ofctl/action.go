package ofctl

import "strings"

const (
	actionOutput       = 0
	actionSetQueue     = 21
	actionSetField     = 25
	actionCopyField    = 28
	actionMeter        = 29
	actionExperimenter = 0xffff

	niciraNote           = 8
	niciraResubmit       = 14
	niciraLearn          = 16
	niciraExit           = 17
	niciraCt             = 35
	niciraController     = 37
	niciraClone          = 42
	niciraCtClear        = 43
	niciraCtResubmit     = 44
	niciraLearn2         = 45
	niciraCheckPktLarger = 49

	controllerMaxLen = 0
	controllerID     = 1
	controllerMeter  = 5

	instructionGoto  = 1
	instructionWrite = 3
	instructionApply = 4

	noTable = 0xff
)

// Action is one step of a flow. The zero Action does nothing.
type Action struct{ wire string }

func standard(kind uint16) packer { return make(packer, 0, 32).u16(kind).u16(0) }

func nicira(subtype uint16) packer {
	return standard(actionExperimenter).u32(vendorNicira).u16(subtype)
}

func (p packer) action() Action { return Action{string(p.align(0).sized(0))} }

// Sequence joins actions into one.
func Sequence(actions ...Action) Action {
	var all strings.Builder
	for _, a := range actions {
		all.WriteString(a.wire)
	}
	return Action{all.String()}
}

// Set writes a field.
func Set(f Field) Action { return standard(actionSetField).field(f).action() }

// SetInPort changes the port that the packet seems to have come in by. Open vSwitch allows
// that only in its own, older form of the field.
func SetInPort(port uint32) Action { return Set(exactField(classNXM0, 2, uint64(uint16(port)))) }

// Output sends the packet out of a port, and then carries on.
func Output(port uint32) Action { return standard(actionOutput).u32(port).u16(0).action() }

// Span is a run of bits in a field.
type Span struct {
	id            fieldID
	size          uint8 // of the whole field, in bytes
	offset, width uint16
}

// Span is width bits of the register, from offset up.
func (r Register) Span(offset, width uint16) Span { return Span{r.id(), 4, offset, width} }

// PacketMarkSpan is width bits of the packet's mark, from offset up.
func PacketMarkSpan(offset, width uint16) Span { return Span{fieldPacketMark, 4, offset, width} }

// InPortSpan is all of the port that the packet came in by.
func InPortSpan() Span { return Span{fieldInPort, 4, 0, 32} }

// DSCPSpan is the six bits of the IP header's code point.
func DSCPSpan() Span { return Span{fieldDSCP, 1, 0, 6} }

// VLANPrioritySpan is the three bits of the outer VLAN tag's priority.
func VLANPrioritySpan() Span { return Span{fieldVLANTCI, 2, 13, 3} }

// Copy writes the bits of one span into another, which must be as wide.
func Copy(from, to Span) Action {
	return standard(actionCopyField).u16(from.width).u16(from.offset).u16(to.offset).zeros(2).
		u32(uint32(from.id) | uint32(from.size)).u32(uint32(to.id) | uint32(to.size)).action()
}

// SetQueue picks the queue of whichever port the packet leaves by.
func SetQueue(queue uint32) Action { return standard(actionSetQueue).u32(queue).action() }

// Metered drops the packet unless the meter has tokens for it. It must come first
// in its flow, and cannot stand inside Clone.
func Metered(meter uint32) Action { return standard(actionMeter).u32(meter).action() }

// Resubmit runs the packet through a table, and then carries on.
func Resubmit(table uint8) Action {
	const sameInPort = 0xfff8
	return nicira(niciraResubmit).u16(sameInPort).u8(table).action()
}

// Exit skips all further actions, those of the flows that resubmitted included.
func Exit() Action { return nicira(niciraExit).action() }

// Clone runs actions on a copy. Open vSwitch really copies the packet only if a
// conntrack action stands directly among them and something follows the Clone;
// otherwise a meter reached from inside drops the packet itself.
func Clone(actions ...Action) Action {
	return nicira(niciraClone).zeros(6).raw(Sequence(actions...).wire).action()
}

// CheckLarger sets a register's bit if the packet is longer than length.
func CheckLarger(length uint16, r Register, bit uint8) Action {
	return nicira(niciraCheckPktLarger).u16(length).u16(uint16(bit)).u32(uint32(r.id()) | 4).action()
}

// ToController sends the packet's first bytes to the connections that listen as
// id, at the rate that the meter allows. The packet itself goes on regardless.
func ToController(id, length uint16, meter uint32) Action {
	return nicira(niciraController).zeros(6).
		u16(controllerMaxLen).u16(8).u16(length).zeros(2).
		u16(controllerID).u16(8).u16(id).zeros(2).
		u16(controllerMeter).u16(8).u32(meter).action()
}

// Conntrack makes connection-tracking actions for the zone that is held in the
// upper half of a register.
type Conntrack struct{ Zone Register }

func (c Conntrack) action(flags uint16, table uint8, nested Action) Action {
	const upperHalf = 16<<6 | (16 - 1)
	return nicira(niciraCt).u16(flags).u32(uint32(c.Zone.id()) | 4).u16(upperHalf).
		u8(table).zeros(5).raw(nested.wire).action()
}

// Update shows the packet to its connection, if there is one.
func (c Conntrack) Update() Action { return c.action(0, noTable, Action{}) }

// Lookup sends a copy of the packet to a table with its connection's state.
func (c Conntrack) Lookup(table uint8) Action { return c.action(0, table, Action{}) }

// Commit creates the connection if need be, and runs mark on it.
func (c Conntrack) Commit(mark Action) Action { return c.action(1, noTable, mark) }

// CopyToMark, within Commit, makes a register the connection's mark.
func CopyToMark(r Register) Action { return Copy(r.Span(0, 32), Span{fieldCtMark, 4, 0, 32}) }

// Zone makes connection-tracking actions for one fixed zone.
type Zone uint16

func (z Zone) action(flags uint16, table uint8, nested Action) Action {
	return nicira(niciraCt).u16(flags).u32(0).u16(uint16(z)).u8(table).zeros(5).raw(nested.wire).action()
}

// Lookup sends a copy of the packet to a table with its connection's state.
func (z Zone) Lookup(table uint8) Action { return z.action(0, table, Action{}) }

// Commit creates the connection if need be, and runs mark on it.
func (z Zone) Commit(mark Action) Action { return z.action(1, noTable, mark) }

// CtClear makes the packet untracked again.
func CtClear() Action { return nicira(niciraCtClear).action() }

// Instructions are what a flow does. Like matches, they can be compared.
type Instructions struct{ wire string }

// Apply runs actions in order.
func Apply(actions ...Action) Instructions {
	all := Sequence(actions...)
	if all.wire == "" {
		return Instructions{}
	}
	return Instructions{string(standard(instructionApply).zeros(4).raw(all.wire).sized(0))}
}
