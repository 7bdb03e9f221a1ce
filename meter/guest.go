package meter

import (
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

// MAC is an Ethernet address.
type MAC = [6]byte

// Guest is a port whose packets are classified.
type Guest struct {
	// Number, from 1 to MaxGuests, picks the guest's zones and meters. It is unique on
	// the host, because bridges share their conntrack zones.
	Number int
	// Identity tells this interface from the next one with the same number and port.
	Identity string
	Port     uint32
	// MAC is the address that the hypervisor gave the guest, or zero if it has not said.
	MAC    MAC
	Tenant string
	Limits policy.Thresholds
}

const (
	maxLearnedMACs  = 4
	maxClaimsPerMAC = 3
	// A guest that forges addresses must not keep the flow tables changing.
	macReplacementGap = 10 * time.Second
)

type guest struct {
	Guest
	byAddress map[netip.Addr]*pair
	pairs     int
	// full is set while the guest can have no further pair, and stops its reports.
	full bool
	// unmetered is set while the switch has no room for the guest's meters.
	unmetered bool
	learned   []MAC
	learnedAt time.Time
	sent      counter
	unjudged  [causeUnparsed + 1]counter
}

func (g *guest) slot() slot { return guestSlot(g.Number, slotShared) }

func (g *guest) identity() uint16 { return uint16(crc32.ChecksumIEEE([]byte(g.Identity))) }

func (g *guest) macs() []MAC {
	if g.MAC == (MAC{}) || slices.Contains(g.learned, g.MAC) {
		return g.learned
	}
	return append([]MAC{g.MAC}, g.learned...)
}

// learn lets a guest's own zones see what is sent to an address. Every claimant sees it, so
// forging an address takes nothing from its owner. A full list makes room now and then, so
// that neither forgers nor a moving address's former owners can keep the owner off it.
func (b *Bridge) learn(now time.Time, g *guest, mac MAC) {
	const groupBit = 1
	if mac[0]&groupBit != 0 || mac == (MAC{}) || slices.Contains(g.macs(), mac) {
		return
	}
	listFull, tooSoon := len(g.learned) == maxLearnedMACs, now.Sub(g.learnedAt) < macReplacementGap
	if listFull && tooSoon {
		return
	}
	claimants := slices.DeleteFunc(b.sortedGuests(), func(other *guest) bool { return !slices.Contains(other.learned, mac) })
	if len(claimants) >= maxClaimsPerMAC {
		if tooSoon {
			return
		}
		oldest := slices.MinFunc(claimants, func(x, y *guest) int { return x.learnedAt.Compare(y.learnedAt) })
		oldest.learned = slices.DeleteFunc(oldest.learned, func(m MAC) bool { return m == mac })
	}
	if listFull {
		g.learned = g.learned[1:]
	}
	g.learned, g.learnedAt = append(g.learned, mac), now
	b.staleFlows.add(slotArrivals)
}
