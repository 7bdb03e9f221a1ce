package enrolment

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// Port is a port of a bridge. A bond has several interfaces, and every port at least one.
type Port struct {
	ID         string
	Name       string
	Interfaces []Interface
	// Type is that of its interfaces, and "system" for a device that the kernel had already.
	Type string
	// Tunnel is set if the port encapsulates, and InheritsTag if the outer header then gets the DSCP.
	Tunnel, InheritsTag bool
	TunnelMaker         TunnelMaker

	Role Role
	// Why is how the port came by its role, and StatedRole what the operator wrote, if anything.
	Why        Why
	StatedRole string

	// StatedRate is the operator's word on the link's speed, or RateError why that made no sense.
	StatedRate policy.Rate
	RateError  string
	// DeclinedQueues, unless empty, is the value with which the operator keeps our queues off.
	DeclinedQueues string
	QoS            QoS
}

// QoS is the queueing that a port has now.
type QoS struct {
	// Foreign is set if it is not the controller's, and Queues then has its queues' numbers.
	Foreign bool
	Queues  []int64
	// Rate is what the controller's own queues are set to, or 0.
	Rate policy.Rate

	// OVN and OpenFlow are set where an agent finds the port's queues to be OVN's or that engine's.
	OVN, OpenFlow bool
	// Qdisc is the kind of someone else's root qdisc, which an agent has found on the device QdiscOn.
	Qdisc, QdiscOn string
}

// Interface is a device on a port.
type Interface struct {
	// ID tells this interface from a later one of the same name.
	ID   string
	Name string
	// Number is its OpenFlow port, or 0 while it is not part of the switch. Error may say why not.
	Number uint32
	Error  string
	// Driver is the kernel's name for its driver, if known.
	Driver string
	Up     bool
	// Speed is 0 if unknown.
	Speed policy.Rate
	// VMID, PortID and MAC are what the hypervisor has said of the guest behind it.
	VMID, PortID string
	MAC          [6]byte
	// Kind is that of its Device, and Obstacle what keeps a program off it. Only an agent knows them.
	Kind     string
	Obstacle Obstacle
}

// Labels are the external_ids by which the inventory knows a guest.
func (i Interface) Labels() map[string]string {
	return map[string]string{"vm-id": i.VMID, "iface-id": i.PortID}
}

// IsKernelDevice tells whether a qdisc on the port is where its packets wait.
func (p Port) IsKernelDevice() bool { return p.Type == "system" }

// IsPatch tells whether the port leads to another bridge of the same host.
func (p Port) IsPatch() bool { return p.Type == "patch" }

func readPort(db ovsdb.Database, id ovsdb.UUID, bridge string) Port {
	row := db.Ports[id]
	// A key counts on any of the port's interfaces, or on the port itself.
	setting := func(key string) string {
		for _, member := range row.Interfaces {
			if value := strings.TrimSpace(db.Interfaces[member].ExternalIDs[key]); value != "" {
				return value
			}
		}
		return strings.TrimSpace(row.ExternalIDs[key])
	}
	first := db.Interfaces[row.Interfaces[0]]
	p := Port{
		ID: string(id), Name: row.Name, Type: cmp.Or(first.Type, "system"), StatedRole: setting(KeyRole),
		Tunnel: first.Options["remote_ip"] != "", InheritsTag: first.Options["tos"] == "inherit",
	}
	for _, member := range row.Interfaces {
		p.Interfaces = append(p.Interfaces, readInterface(member, db.Interfaces[member]))
	}
	if stated := setting(KeyLinkRate); stated != "" {
		var err error
		if p.StatedRate, err = policy.ParseRate(stated); err != nil {
			p.RateError = err.Error()
		}
	}
	if value := setting(KeyQueues); declines(value) {
		p.DeclinedQueues = value
	}
	p.QoS = readQoS(db, row)
	p.Role, p.Why = roleOf(p, bridge, HostOwner.Owns(row.ExternalIDs))
	return p
}

func readQoS(db ovsdb.Database, port ovsdb.Port) QoS {
	row, exists := db.QoS[port.QoS.First()]
	if exists && !HostOwner.Owns(row.ExternalIDs) {
		return QoS{Foreign: true, Queues: slices.Sorted(maps.Keys(row.Queues))}
	}
	rate, _ := strconv.ParseInt(row.OtherConfig["max-rate"], 10, 64)
	return QoS{Rate: policy.Rate(rate)}
}

func readInterface(id ovsdb.UUID, row ovsdb.Interface) Interface {
	i := Interface{
		ID: string(id), Name: row.Name, Number: PortNumber(row), Error: row.Error.First(), Driver: row.Status["driver_name"],
		Up: row.LinkState.First() == "up", Speed: policy.Rate(max(row.LinkSpeed.First(), 0)),
		VMID: row.ExternalIDs["vm-id"], PortID: row.ExternalIDs["iface-id"],
	}
	if mac, err := net.ParseMAC(row.ExternalIDs["attached-mac"]); err == nil && len(mac) == len(i.MAC) {
		i.MAC = [6]byte(mac)
	}
	return i
}

// PortNumber is an interface's port as OpenFlow 1.5 numbers it, or 0 if it has none.
func PortNumber(row ovsdb.Interface) uint32 {
	const highest, local, local15 = 0xfeff, 0xfffe, 0xfffffffe
	switch number := row.OFPort.First(); {
	case number == local:
		return local15
	case number >= 1 && number <= highest:
		return uint32(number)
	}
	return 0
}
