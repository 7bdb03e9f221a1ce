package openflow

import (
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// keyInterface, on a CT_Zone row, names the interface whose zone it is.
const keyInterface = "smallfirst-interface"

// guestNumbers gives each guest interface of a host a number of its own. The CT_Zone
// rows record them, so that the next controller gives the same ones.
type guestNumbers struct {
	previous, current map[ovsdb.UUID]int
	taken             map[int]bool
}

func (n *guestNumbers) begin(db ovsdb.Database, layout meter.Layout) {
	if n.previous = n.current; n.previous == nil {
		n.previous = recordedNumbers(db, layout)
	}
	// A number that has just come free is not used again yet: its flows are still there.
	n.current, n.taken = map[ovsdb.UUID]int{}, map[int]bool{}
	for _, number := range n.previous {
		n.taken[number] = true
	}
}

func recordedNumbers(db ovsdb.Database, layout meter.Layout) map[ovsdb.UUID]int {
	byNumber := map[int]ovsdb.UUID{}
	for _, datapath := range db.Datapaths {
		for zone, id := range datapath.Zones {
			if marks := db.Zones[id].ExternalIDs; enrolment.HostOwner.Owns(marks) && layout.OwnsZone(uint16(zone)) && marks[keyInterface] != "" {
				byNumber[(int(zone)-int(layout.FirstZone))/2] = ovsdb.UUID(marks[keyInterface])
			}
		}
	}
	numbers := map[ovsdb.UUID]int{}
	for number, id := range byNumber {
		numbers[id] = number
	}
	return numbers
}

// of is 0 if the numbers have run out.
func (n *guestNumbers) of(id ovsdb.UUID) int {
	number := n.previous[id]
	for free := 1; number == 0 && free <= meter.MaxGuests; free++ {
		if !n.taken[free] {
			number = free
		}
	}
	if number != 0 {
		n.current[id], n.taken[number] = number, true
	}
	return number
}

// ceiling is at or above the highest number, and changes seldom.
func (n *guestNumbers) ceiling() (highest int) {
	for _, number := range n.current {
		highest = max(highest, number)
	}
	return highest | 31
}
