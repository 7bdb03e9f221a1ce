package enrolment_test

import (
	"testing"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

type keys = ovsdb.Strings

func TestEnrolmentIsReadAsPeopleTypeIt(t *testing.T) {
	for value, want := range map[string][2]bool{
		"true": {true, false}, " Yes ": {true, false}, "on": {true, false}, "1": {true, false},
		"false": {}, "No": {}, "off": {}, "ture": {false, true}, "": {false, true},
	} {
		db := ovsdb.Database{Bridges: map[ovsdb.UUID]ovsdb.Bridge{"b": {ExternalIDs: keys{"smallfirst": value}}}}
		if b := enrolment.Read(db).Bridges[0]; [2]bool{b.Enrolled, b.BadEnrolment} != want {
			t.Errorf("smallfirst=%q gave %+v", value, b)
		}
	}
}

func TestHostIsReadWithoutOurOwnBridges(t *testing.T) {
	host := enrolment.Read(ovsdb.Database{
		Switches: map[ovsdb.UUID]ovsdb.Switch{"root": {ExternalIDs: keys{"hostname": "hv1", "smallfirst-zone-limits": "never"}}},
		Bridges: map[ovsdb.UUID]ovsdb.Bridge{
			"1": {Name: "br1", DatapathType: "netdev"}, "2": {Name: "br0"}, "3": {Name: "sf-br0", ExternalIDs: enrolment.HostOwner.MarkBridge()},
		},
	})
	if b := host.Bridges; host.Name != "hv1" || !host.DeclinesZoneLimits || len(b) != 2 || b[0].Datapath != "system" || b[1].Datapath != "netdev" || b[0].BadEnrolment {
		t.Errorf("got %+v", host)
	}
}

// readPort reads a port of br0 that is named after its first interface.
func readPort(marks keys, interfaces ...ovsdb.Interface) enrolment.Port {
	db := ovsdb.Database{
		Bridges:    map[ovsdb.UUID]ovsdb.Bridge{"b": {Name: "br0", Ports: ovsdb.Set[ovsdb.UUID]{"p"}}},
		Interfaces: map[ovsdb.UUID]ovsdb.Interface{},
	}
	port := ovsdb.Port{Name: interfaces[0].Name, ExternalIDs: marks}
	for _, i := range interfaces {
		db.Interfaces[ovsdb.UUID(i.Name)], port.Interfaces = i, append(port.Interfaces, ovsdb.UUID(i.Name))
	}
	db.Ports = map[ovsdb.UUID]ovsdb.Port{"p": port}
	return enrolment.Read(db).Bridges[0].Ports[0]
}

func TestEachKindOfPortGetsItsRole(t *testing.T) {
	type iface = ovsdb.Interface
	role := func(role string) keys { return keys{"smallfirst-role": role} }
	for i, c := range []struct {
		port enrolment.Port
		role enrolment.Role
		why  enrolment.Why
	}{
		{readPort(role(" Uplink"), iface{Name: "eth0"}), enrolment.Uplink, enrolment.Marked},
		{readPort(role("uplink"), iface{Name: "eth0", ExternalIDs: role("ignore")}), enrolment.Ignore, enrolment.Marked},
		{readPort(nil, iface{Name: "eth0"}, iface{Name: "eth1", ExternalIDs: role("uplink")}), enrolment.Uplink, enrolment.Marked},
		{readPort(role("guest"), iface{Name: "vm", Type: "internal"}), enrolment.Guest, enrolment.Marked},
		{readPort(role("uplnk"), iface{Name: "eth0"}), enrolment.Ignore, enrolment.UnknownRole},
		{readPort(role("guest"), iface{Name: "p", Type: "patch"}), enrolment.Ignore, enrolment.PatchMarkedGuest},
		{readPort(nil, iface{Name: "eth5", ExternalIDs: keys{"attached-mac": "02:00:00:00:00:01"}}), enrolment.Guest, enrolment.LabelledByHypervisor},
		{readPort(nil, iface{Name: "vnet0", Status: keys{"driver_name": "tun"}}), enrolment.Guest, enrolment.Unmarked},
		{readPort(nil, iface{Name: "enp3s0"}), enrolment.Guest, enrolment.UnmarkedNIC},
		{readPort(nil, iface{Name: "wan", Status: keys{"driver_name": "ixgbe"}}), enrolment.Guest, enrolment.UnmarkedNIC},
		{readPort(nil, iface{Name: "mgmt", Type: "internal"}), enrolment.Ignore, enrolment.Internal},
		{readPort(nil, iface{Name: "fwln100o0", Type: "internal"}), enrolment.Ignore, enrolment.InternalWithVM},
		{readPort(nil, iface{Name: "br0", Type: "internal"}), enrolment.Ignore, enrolment.BridgesOwn},
		{readPort(nil, iface{Name: "vx", Type: "vxlan", Options: keys{"remote_ip": "flow"}}), enrolment.Ignore, enrolment.Tunnel},
		{readPort(nil, iface{Name: "p", Type: "patch"}), enrolment.Ignore, enrolment.Patch},
		{readPort(nil, iface{Name: "eth0"}, iface{Name: "eth1"}), enrolment.Ignore, enrolment.Bond},
		{readPort(enrolment.HostOwner.Mark(), iface{Name: "p", Type: "patch", ExternalIDs: role("uplink")}), enrolment.Ignore, enrolment.MadeByUs},
	} {
		if c.port.Role != c.role || c.port.Why != c.why {
			t.Errorf("port %d, %s, is %s for reason %d; want %s for %d", i, c.port.Name, c.port.Role, c.port.Why, c.role, c.why)
		}
	}
}

func TestUplinkSettingsAreRead(t *testing.T) {
	nic := ovsdb.Interface{Name: "eth0"}
	if p := readPort(keys{"smallfirst-link-rate": "25Gbit", "smallfirst-queues": "yes"}, nic); p.StatedRate != 25*policy.Gbit || p.DeclinedQueues != "" {
		t.Errorf("got %+v", p)
	}
	if p := readPort(keys{"smallfirst-link-rate": "fast", "smallfirst-queues": "nope"}, nic); p.RateError == "" || p.DeclinedQueues != "nope" {
		t.Errorf("values that make no sense gave %+v", p)
	}
}

func TestPortNumbersAreThoseOfOpenFlow15(t *testing.T) {
	for ofport, want := range map[int64]uint32{-1: 0, 0: 0, 1: 1, 0xfeff: 0xfeff, 0xff00: 0, 0xfffe: 0xfffffffe} {
		if got := enrolment.PortNumber(ovsdb.Interface{OFPort: ovsdb.Set[int64]{ofport}}); got != want {
			t.Errorf("ofport %d is %d, not %d", ofport, got, want)
		}
	}
}
