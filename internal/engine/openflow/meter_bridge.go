package openflow

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// Each enrolled bridge has a meter bridge of ours, joined to it by a patch port. ovs-save
// keeps no meters and restores a bridge's flows all or nothing, so one flow with a meter
// would cost the bridge all its own flows at a reload. The meter bridge alone comes back empty.

// keyMetersOf, on a meter bridge, names the bridge that it serves.
const keyMetersOf = "smallfirst-meters-of"

// meterBridge is what the database has of one bridge's meter bridge.
type meterBridge struct {
	id   ovsdb.UUID
	name string
	// whole is set if its rows are as we make them.
	whole bool
	// datapathID and port, on the enrolled bridge, are 0 until ovs-vswitchd has made them.
	datapathID uint64
	port       uint32
	// failure is what ovs-vswitchd says of an interface that it could not make.
	failure string
}

func ourPorts(db ovsdb.Database, bridge ovsdb.Bridge) (ports ovsdb.Set[ovsdb.UUID]) {
	for _, id := range bridge.Ports {
		if enrolment.HostOwner.Owns(db.Ports[id].ExternalIDs) {
			ports = append(ports, id)
		}
	}
	return ports
}

func findMeterBridge(db ovsdb.Database, served ovsdb.Bridge) (m meterBridge) {
	for id, row := range db.Bridges {
		if enrolment.HostOwner.Owns(row.ExternalIDs) && row.ExternalIDs[keyMetersOf] == served.Name {
			m.id = max(m.id, id)
		}
	}
	row, near := db.Bridges[m.id], ourPorts(db, served)
	if m.name = row.Name; m.id == "" || len(near) != 1 {
		return m
	}
	nearEnd, peered := db.Interfaces[db.Ports[near[0]].Interfaces.First()], false
	for _, id := range row.Ports {
		end := db.Interfaces[db.Ports[id].Interfaces.First()]
		peered = peered || end.Options["peer"] == nearEnd.Name && nearEnd.Options["peer"] == end.Name
		m.failure = cmp.Or(m.failure, end.Error.First())
	}
	m.whole = peered && len(row.Ports) == 2 && row.FailMode.First() == "secure" && row.DatapathType == served.DatapathType && speaksOpenFlow15(row)
	if m.whole {
		m.datapathID, m.port = datapathIDOf(row), enrolment.PortNumber(nearEnd)
	}
	return m
}

// planMeterBridge takes a damaged one away, and makes a new one on the next round.
func (t *transaction) planMeterBridge(b *bridgeState, target string, wanted bool) {
	id := ovsdb.UUID(b.ID)
	switch near := ourPorts(t.db, t.db.Bridges[id]); {
	case wanted && b.meterBridge.whole:
		t.keptBridges[b.meterBridge.id] = true
		t.planController(b.meterBridge.id, target, true)
	case len(near) > 0:
		t.add(ovsdb.Remove("Bridge", id, "ports", near))
	case wanted && b.meterBridge.id == "":
		t.addMeterBridge(id, target)
	}
}

// pruneMeterBridges also finds those whose bridge has been deleted.
func (t *transaction) pruneMeterBridges() {
	root, _ := t.db.Root()
	for _, id := range slices.Sorted(maps.Keys(t.db.Bridges)) {
		if enrolment.HostOwner.Owns(t.db.Bridges[id].ExternalIDs) && !t.keptBridges[id] {
			t.add(ovsdb.Remove("Open_vSwitch", root, "bridges", id))
		}
	}
}

func (t *transaction) addMeterBridge(servedID ovsdb.UUID, target string) {
	served, name := t.db.Bridges[servedID], meterBridgeName(t.db, t.db.Bridges[servedID].Name)
	port := func(name string, iface, port ovsdb.Row) ovsdb.UUID {
		iface["name"], iface["external_ids"] = name, enrolment.HostOwner.Mark()
		port["name"], port["external_ids"], port["interfaces"] = name, enrolment.HostOwner.Mark(), t.insert("Interface", iface)
		return t.insert("Port", port)
	}
	// NORMAL floods nothing into a VLAN that no frame can be in, and a spanning
	// tree must neither block the port nor take it for a change of topology.
	const reservedVLAN = 4095
	near := port(name+nearSuffix,
		ovsdb.Row{"type": "patch", "options": ovsdb.Strings{"peer": name + farSuffix}, "ofport_request": freePortNumber(t.db, served)},
		ovsdb.Row{"tag": reservedVLAN, "vlan_mode": "access", "other_config": ovsdb.Strings{"stp-enable": "false", "rstp-enable": "false"}})
	far := port(name+farSuffix, ovsdb.Row{"type": "patch", "options": ovsdb.Strings{"peer": name + nearSuffix}}, ovsdb.Row{})
	marks := enrolment.HostOwner.MarkBridge()
	marks[keyMetersOf] = served.Name
	bridge := t.insert("Bridge", ovsdb.Row{
		"name": name, "datapath_type": served.DatapathType, "fail_mode": "secure", "external_ids": marks,
		"other_config": ovsdb.Strings{"disable-in-band": "true"}, "controller": t.insertController(target),
		"ports": ovsdb.Set[ovsdb.UUID]{port(name, ovsdb.Row{"type": "internal"}, ovsdb.Row{}), far},
	})
	root, _ := t.db.Root()
	t.add(ovsdb.Add("Open_vSwitch", root, "bridges", bridge), ovsdb.Add("Bridge", servedID, "ports", near))
}

// The ends of the patch, on the enrolled bridge and on the meter bridge.
const nearSuffix, farSuffix = "-to", "-in"

// meterBridgeName is "sf-" and the bridge's name, if that and the patch ports' are free and
// short enough for a network device, and otherwise "sf-" and a checksum.
func meterBridgeName(db ovsdb.Database, bridge string) string {
	const longest = 15
	taken := map[string]bool{}
	for _, row := range db.Ports {
		taken[row.Name] = true
	}
	for _, row := range db.Interfaces {
		taken[row.Name] = true
	}
	name := "sf-" + bridge
	for len(name+nearSuffix) > longest || taken[name] || taken[name+nearSuffix] || taken[name+farSuffix] {
		name = fmt.Sprintf("sf-%08x", crc32.ChecksumIEEE([]byte(name)))
	}
	return name
}

// freePortNumber is far above those that Open vSwitch hands out, which the bridge's own flows may name.
func freePortNumber(db ovsdb.Database, bridge ovsdb.Bridge) int64 {
	taken := map[int64]bool{}
	for _, port := range bridge.Ports {
		for _, id := range db.Ports[port].Interfaces {
			taken[db.Interfaces[id].OFPort.First()], taken[db.Interfaces[id].OFPortRequest.First()] = true, true
		}
	}
	number := int64(0xfeff)
	for taken[number] {
		number--
	}
	return number
}
