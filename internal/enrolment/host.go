package enrolment

import (
	"cmp"
	"slices"

	"github.com/smallfirst/smallfirst/ovsdb"
)

// Host is what a database says of its hypervisor.
type Host struct {
	// Name is empty if the database has neither a system-id nor a hostname.
	Name string
	// Version is empty unless ovs-ctl started Open vSwitch.
	Version string
	// DeclinesZoneLimits is set where the operator keeps our limits off conntrack zones.
	DeclinesZoneLimits bool
	// Bridges are sorted by name, and leave out those that we made.
	Bridges []Bridge

	// Agent is set if an agent has read the host. Only then is the rest.
	Agent bool
	// OtherUplinks are on none of the Bridges, and MissingUplinks do not exist.
	OtherUplinks   []Port
	MissingUplinks []string
}

// Bridge is one of the operator's bridges.
type Bridge struct {
	// ID tells this bridge from a later one of the same name.
	ID   string
	Name string
	// Datapath is "system" for the kernel's.
	Datapath string
	Enrolled bool
	// BadEnrolment is set if the enrolment key has Value, which is neither true nor false.
	BadEnrolment bool
	Value        string
	// Ports are sorted by name.
	Ports []Port

	// Obstacle, unless empty, keeps an agent off the bridge.
	Obstacle Obstacle
	// Offload is set where an agent finds that flows are handed to NICs.
	Offload bool
	// TunnelsBeyond are those that an agent finds to hide the tag, on bridges that patch ports lead to.
	TunnelsBeyond []Port
}

// KernelDatapath is the Datapath of a bridge that the kernel forwards for.
const KernelDatapath = "system"

// Name is the host's name, without reading the rest.
func Name(db ovsdb.Database) string {
	_, root := db.Root()
	return cmp.Or(root.ExternalIDs["system-id"], root.ExternalIDs["hostname"])
}

// DeclinesZoneLimits is Host.DeclinesZoneLimits, without reading the rest.
func DeclinesZoneLimits(db ovsdb.Database) bool {
	_, root := db.Root()
	return declines(root.ExternalIDs[KeyZoneLimits])
}

// Read describes every bridge, enrolled or not.
func Read(db ovsdb.Database) Host {
	_, root := db.Root()
	host := Host{Name: Name(db), Version: root.Version.First(), DeclinesZoneLimits: DeclinesZoneLimits(db)}
	for id, row := range db.Bridges {
		if !HostOwner.Owns(row.ExternalIDs) {
			host.Bridges = append(host.Bridges, readBridge(db, id, row))
		}
	}
	slices.SortFunc(host.Bridges, func(a, b Bridge) int { return cmp.Compare(a.Name, b.Name) })
	return host
}

func readBridge(db ovsdb.Database, id ovsdb.UUID, row ovsdb.Bridge) Bridge {
	value, set := row.ExternalIDs[KeyEnrol]
	enrolled, understood := parseBool(value)
	b := Bridge{
		ID: string(id), Name: row.Name, Datapath: cmp.Or(row.DatapathType, KernelDatapath),
		Enrolled: enrolled, BadEnrolment: set && !understood, Value: value,
	}
	for _, id := range row.Ports {
		if len(db.Ports[id].Interfaces) > 0 {
			b.Ports = append(b.Ports, readPort(db, id, row.Name))
		}
	}
	slices.SortFunc(b.Ports, func(x, y Port) int { return cmp.Compare(x.Name, y.Name) })
	return b
}
