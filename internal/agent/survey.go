package agent

import (
	"cmp"
	"os"
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// survey is one look at the host.
type survey struct {
	devices map[int]enrolment.Device
	// db is nil if Open vSwitch has never answered, and its last state unless connected.
	db        *ovsdb.Database
	connected bool
	systemID  string
	facts     plan.Facts
	// err is why a later look has failed.
	err error
}

// look takes Open vSwitch's last name for the host, which serves while that is not up.
func (a *Agent) look(all map[int]enrolment.Device, link func(enrolment.Device) enrolment.Link, systemID string) survey {
	s := survey{devices: all, systemID: systemID}
	s.db, s.connected = a.database.snapshot()
	s.facts.Host = enrolment.Agent{Bridges: a.Bridges, Uplinks: a.Uplinks, LinkRate: a.LinkRate, Devices: all, Database: s.db, Link: link}.Read()
	if s.db != nil {
		s.systemID = s.facts.Name
	}
	machine, _ := os.Hostname()
	s.facts.Name = cmp.Or(a.Name, s.systemID, machine)
	return s
}

// mayBeGuest tells whether a device that is in no plan may yet be a guest's, on a bridge that
// Open vSwitch has not been able to describe. Such a device keeps its program.
func (s survey) mayBeGuest(index int) bool {
	return s.lacksDatabase() && s.devices[s.devices[index].Master].Kind != enrolment.LinuxBridge
}

// lacksDatabase tells whether some bridge is, or may be, that of an Open vSwitch that has never answered.
func (s survey) lacksDatabase() bool {
	return s.db == nil && slices.ContainsFunc(s.facts.Bridges, func(b enrolment.Bridge) bool { return b.Obstacle != "" })
}
