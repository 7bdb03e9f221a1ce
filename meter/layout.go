// Package meter turns Open vSwitch's meters, which can only drop, into a tagger.
// It holds the pipeline that gives each packet its verdict in the datapath, and the
// small and large life of the pairs on one bridge. It does no I/O and reads no
// clock: a Bridge is told what happened, and says what the switch should hold.
//
// This file documents every table, register bit, mark bit, meter id, zone and cookie bit.
package meter

import (
	"errors"
	"fmt"

	"github.com/smallfirst/smallfirst/ofctl"
)

// Layout says which of a bridge's shared resources are ours.
type Layout struct {
	// FirstTable starts a run of 17 flow tables.
	FirstTable uint8
	// FirstRegister is even. It and the next register are ours.
	FirstRegister uint8
	// FirstMeter starts a run of 81,920 meter ids.
	FirstMeter uint32
	// FirstZone is even, and starts a run of 4,096 conntrack zones.
	FirstZone uint16
	// Cookie is the top 16 bits of our flows' cookies.
	Cookie uint16
	// MaxPairsPerSource caps a guest's pairs. Its other destinations share one bucket.
	MaxPairsPerSource int
	// ZoneLimit caps the live entries in each of a guest's two zones. A guest may open a
	// quarter as many connections a second; further ones are large.
	ZoneLimit int
}

// DefaultLayout keeps clear of what libvirt, Mininet and Neutron's zones use.
func DefaultLayout() Layout {
	return Layout{
		FirstTable: 200, FirstRegister: 14, FirstMeter: 100_000, FirstZone: 60_000, Cookie: 0x5f5f,
		MaxPairsPerSource: 256, ZoneLimit: 65_536,
	}
}

const lastTable, lastMeter = 253, 0xffff0000

// Validate names the first setting that is out of range.
func (l Layout) Validate() error {
	switch {
	case l.FirstTable < 1 || int(l.FirstTable)+int(tableCount)-1 > lastTable:
		return fmt.Errorf("first-table must be from 1 to %d", lastTable+1-tableCount)
	case l.FirstRegister%2 != 0 || l.FirstRegister > 14:
		return errors.New("first-register must be even, from 0 to 14")
	case l.FirstMeter < 1 || l.FirstMeter > lastMeter-meterCount:
		return fmt.Errorf("first-meter must be from 1 to %d", lastMeter-meterCount)
	case l.FirstZone < 2 || l.FirstZone%2 != 0 || int(l.FirstZone)+zoneCount > 1<<16:
		return fmt.Errorf("first-zone must be even, from 2 to %d", 1<<16-zoneCount)
	case l.Cookie == 0 || l.Cookie == 0xffff:
		return errors.New("cookie must be from 0x1 to 0xfffe")
	case l.MaxPairsPerSource < 1 || l.MaxPairsPerSource > maxPairs:
		return fmt.Errorf("max-pairs-per-source must be from 1 to %d", maxPairs)
	case l.ZoneLimit < 64 || l.ZoneLimit > 1<<20:
		return fmt.Errorf("zone-limit must be from 64 to %d", 1<<20)
	}
	return nil
}

// ZoneEntries is the limit to put on each zone. The userspace datapath goes on counting
// an expired entry until its next sweep, up to 20 s later, and so needs more room for
// the same rate of connections.
func (l Layout) ZoneEntries(userspace bool) int {
	if userspace {
		return 16 * l.ZoneLimit
	}
	return l.ZoneLimit
}

// A table is an offset from FirstTable. Each is a subroutine of the hooks in table
// 0, which alone forward: a flow that goes missing here cannot cost a packet.
//
// Packets that are inside conntrack as the controller is upgraded resume in these tables,
// so tableStamp must keep its number, and the flags their bits.
type table uint8

const (
	tableSort      table = iota // is it IP that we can tag?
	tablePair                   // guest and destination: which bucket, and is it large already?
	tableLookup                 // find the packet's connection
	tableVerdict                // probe the bucket, and read the outcome
	tableTag                    // write the DSCP
	tableArrive                 // which zones must see this packet?
	tableExpect                 // show it to one of them, so that the guest's answer is valid
	tableFollow                 // keep a TCP connection's window current (userspace datapath)
	tableStamp                  // on the meter bridge: write the stamp into the connection
	tableCharge                 // a packet whose class is settled pays its bucket
	tableMeter                  // on the meter bridge, as its table 0: do the copy's job
	tableCeiling                // on the meter bridge: the guest's meter over all its pairs
	tableUntracked              // why has conntrack given no verdict?
	tableGuest                  // is the port a guest's, and whose?
	tableCopy                   // where a copy resumes that is judged in the packet's place (observe)
	tableRemind                 // tell the controller, slowly, in case it missed a report
	tableCounters               // count, for each guest and cause, what got no verdict
	tableCount
)

// Priorities of the hooks in table 0. The first release also used priorityLowestHook.
const (
	priorityResume     = 65535
	priorityEnter      = 65534
	priorityLowestHook = 65533
)

// Bits of the second register. Its upper half is the conntrack zone, by which
// the flows know the guest.
const (
	bitSeen    = iota // our hooks have had this packet
	bitResume         // it is on its way back from conntrack
	bitSmall          // the verdict
	bitCharge         // its class is settled, and it has yet to pay its bucket
	bitProbed         // its copy has been through the meters
	bitCreated        // a copy was sent to create its connection
	bitWaited         // it has been looked up once more, behind that copy
	bitDry            // its bucket was found empty
	bitPaired         // it has a pair, rather than the guest's shared bucket
	bitScratch        // check_pkt_larger has to write somewhere
	bitGuest          // it comes from a guest
	bitCopied         // a copy is judged and counted in its place
	bitShared         // on the meter bridge: it is stamped in the shared zones
	causeShift        // three bits: what to count it as, should it get no verdict

	flagSeen, flagResume, flagSmall, flagCharge = 1 << bitSeen, 1 << bitResume, 1 << bitSmall, 1 << bitCharge
	flagProbed, flagCreated, flagWaited         = 1 << bitProbed, 1 << bitCreated, 1 << bitWaited
	flagDry, flagPaired, flagScratch            = 1 << bitDry, 1 << bitPaired, 1 << bitScratch
	flagGuest, flagCopied, flagShared           = 1 << bitGuest, 1 << bitCopied, 1 << bitShared

	causeMask     = 7 << causeShift
	zoneShift     = 16
	zoneMask      = 0xffff << zoneShift
	flagHandshake = 1 << zoneShift // in the kernel, a guest's odd zone holds handshakes and pings
	guestMask     = zoneMask &^ flagHandshake
)

// Registers do not cross a patch port, so a copy carries its job to the meters in its
// packet mark. Bits 0 to 16 are the job's argument, 17 to 28 the low bits of the zone,
// which tell our 4,096 apart, and the rest is the job.
const (
	argumentBits  = 17
	markZoneShift = argumentBits
	markZoneBits  = 12
	jobShift      = markZoneShift + markZoneBits

	markArgumentMask = 1<<argumentBits - 1
	markGuestMask    = (1<<markZoneBits - 2) << markZoneShift
	markJobMask      = 7 << jobShift
)

// A job is what the meter bridge does with a copy. None is 0, so that it does nothing
// with a packet that the bridge's own flows flood to it.
type job uint32

const (
	jobCreate      job = 0b001 << jobShift // make the connection's entry; the argument is its bucket
	jobRecord      job = 0b010 << jobShift // expect an answer; the argument is the sender
	jobReport      job = 0b011 << jobShift // tell the controller; the argument is the epoch and some flags
	jobCharge      job = 0b100 << jobShift // pay the bucket, which is the argument
	jobCreateRare  job = 0b101 << jobShift // jobCreate, for a protocol whose entries last minutes
	jobProbe       job = 0b110 << jobShift // pay the bucket and the ceiling, and stamp the entry as paid
	jobProbeShared job = 0b111 << jobShift // the same, for an entry in the shared zones

	jobPaysBucket, jobPaysCeiling = 0b100 << jobShift, 0b110 << jobShift
)

// The argument of jobRecord is the sender's guest bits and, above them, whether it is a guest
// at all. That of jobReport is the epoch, then bitDry and bitPaired, then markRemind.
const (
	guestBits     = markZoneBits - 1
	markFromGuest = 1 << guestBits
	markRemind    = 1 << (epochBits + 2)
)

// The first register holds the port as the packet enters, and then a stamp, which is also what a connection's ct_mark holds
// once it has found the bucket empty. Bit 0 is set in every mark that we write, bits
// 1 to 11 are the pair's epoch, and the rest is its bucket. The stamp of no bucket
// marks a connection whose latest packet found tokens.
const (
	stampPaid   = 1
	epochShift  = 1
	epochBits   = 11
	epochMask   = 1<<epochBits - 1
	bucketShift = 12
	allBits     = 0xffffffff
)

func stamp(b slot, epoch uint16) uint32 {
	return uint32(b)<<bucketShift | uint32(epoch&epochMask)<<epochShift | stampPaid
}

func unstamp(stamp uint32) (b slot, epoch uint16) {
	return slot(stamp >> bucketShift), uint16(stamp>>epochShift) & epochMask
}

// MaxGuests is the highest guest number, and so the most guests on one host.
const MaxGuests = 2047

// A slot is an offset from FirstMeter. Each guest number has eight, and the pairs'
// come after them. Number 0 has the shared zones, which see what comes for any guest.
type slot uint32

const (
	slotShared      slot = iota // the bucket of destinations without a pair
	slotCeiling                 // all that the guest sends as small
	slotConnections             // its new conntrack entries
	slotOpeners                 // SYNs and pings that are recorded towards it
	slotReport                  // new pairs and empty buckets, to the controller
	slotRemind                  // packets without a verdict, to the controller
	slotRare                    // in place of slotConnections, for jobCreateRare
	slotOpening                 // its own SYNs and pings that are recorded for others
	slotsPerGuest        = 8

	// slotClaim is a meter that no flow uses. It shows a restarted controller that
	// the range is ours, even if every flow is gone.
	slotClaim     slot = 0
	slotArrivals  slot = 1 // not a meter: names the flows of tableArrive
	firstPairSlot slot = (MaxGuests + 1) * slotsPerGuest

	maxPairs   = 1 << 16
	meterCount = uint32(firstPairSlot) + maxPairs
	zoneCount  = 2 * (MaxGuests + 1)
)

func guestSlot(number int, role slot) slot { return slot(number*slotsPerGuest) + role }

func (l Layout) meterID(s slot) uint32 { return l.FirstMeter + uint32(s) }

func (l Layout) slotOf(meterID uint32) (s slot, ours bool) {
	return slot(meterID - l.FirstMeter), meterID-l.FirstMeter < meterCount
}

// Zone is the first of a guest number's two conntrack zones.
func (l Layout) Zone(number int) uint16 { return l.FirstZone + uint16(2*number) }

// OwnsZone tells whether a zone lies in our range.
func (l Layout) OwnsZone(zone uint16) bool { return zone-l.FirstZone < zoneCount }

// A cookie is 16 bits of Layout.Cookie, 16 that tell one interface from the next on
// the same port, and the id of the meter that its flows are about.
const cookieShift, cookieMask = 48, 0xffff << 48

func (l Layout) cookie(identity uint16, s slot) uint64 {
	return uint64(l.Cookie)<<cookieShift | uint64(identity)<<32 | uint64(l.meterID(s))
}

func (l Layout) ownsFlow(f ofctl.Flow) bool { return f.Cookie>>cookieShift == uint64(l.Cookie) }

// Ours selects our flows.
func (l Layout) Ours() ofctl.Selection {
	return ofctl.Selection{Cookie: uint64(l.Cookie) << cookieShift, CookieMask: cookieMask}
}

// ControllerID is what a connection must listen as to get our packet-ins.
func (l Layout) ControllerID() uint16 { return l.Cookie }

func (l Layout) table(t table) uint8    { return l.FirstTable + uint8(t) }
func (l Layout) stamps() ofctl.Register { return ofctl.Register(l.FirstRegister) }
func (l Layout) flags() ofctl.Register  { return ofctl.Register(l.FirstRegister + 1) }
