package hostsetup

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// keyMetersOf, on a meter bridge, names the bridge that it serves.
const keyMetersOf = "smallfirst-meters-of"

func ourPorts(db ovsdb.Database, bridge ovsdb.Bridge) ovsdb.Set[ovsdb.UUID] {
	return slices.DeleteFunc(slices.Clone(bridge.Ports), func(id ovsdb.UUID) bool { return !enrolment.HostOwner.Owns(db.Ports[id].ExternalIDs) })
}

// removeRows takes away the rows and keys that the controller writes.
func (d departure) removeRows(db ovsdb.Database) (e edit) {
	root, rootRow := db.Root()
	names := bridgeNames(d.bridges)
	for _, b := range d.bridges {
		id := ovsdb.UUID(b.ID)
		row := db.Bridges[id]
		for _, controller := range row.Controllers {
			if enrolment.HostOwner.Owns(db.Controllers[controller].ExternalIDs) {
				e.add("remove our controller from bridge "+b.Name, ovsdb.Remove("Bridge", id, "controller", controller))
			}
		}
		for _, port := range ourPorts(db, row) {
			e.add("remove port "+db.Ports[port].Name, ovsdb.Remove("Bridge", id, "ports", port))
		}
		e.removeKeys("Bridge", id, "bridge "+b.Name, row.ExternalIDs, enrolment.KeyZones, enrolment.KeyZoneLimit)
	}
	for _, id := range slices.Sorted(maps.Keys(db.Bridges)) {
		if row := db.Bridges[id]; enrolment.HostOwner.Owns(row.ExternalIDs) && (d.whole || slices.Contains(names, row.ExternalIDs[keyMetersOf])) {
			e.add("remove meter bridge "+row.Name, ovsdb.Remove("Open_vSwitch", root, "bridges", id))
		}
	}
	if operations := d.removeQueues(db); len(operations) > 0 {
		e.add("remove our queues", operations...)
	}
	if d.whole {
		e.removeZones(db)
		e.removeKeys("Open_vSwitch", root, "the host", rootRow.ExternalIDs, enrolment.KeySmallDSCP, enrolment.KeyLargeDSCP)
	}
	return e
}

func (d departure) removeQueues(db ovsdb.Database) []ovsdb.Operation {
	staying, found := map[ovsdb.UUID]queues.Want{}, d.whole
	for _, b := range enrolment.Read(db).Bridges {
		leaves := d.whole || slices.Contains(bridgeNames(d.bridges), b.Name)
		for _, port := range b.Ports {
			switch id := ovsdb.UUID(port.ID); {
			case len(db.Ports[id].QoS) == 0 || port.QoS.Foreign:
			case leaves:
				found = true
			default:
				staying[id] = queues.Want{Rate: port.QoS.Rate}
			}
		}
	}
	if !found {
		return nil
	}
	return queues.Owner(enrolment.HostOwner).Plan(db, staying)
}

// removeZones leaves the timeout policies to the database, which drops them with their zones.
func (e *edit) removeZones(db ovsdb.Database) {
	root, row := db.Root()
	for _, kind := range slices.Sorted(maps.Keys(row.Datapaths)) {
		id := row.Datapaths[kind]
		datapath := db.Datapaths[id]
		var ours ovsdb.Set[int64]
		for number, zone := range datapath.Zones {
			if enrolment.HostOwner.Owns(db.Zones[zone].ExternalIDs) {
				ours = append(ours, number)
			}
		}
		change := "remove our conntrack zones from datapath " + kind
		if len(ours) == len(datapath.Zones) && enrolment.HostOwner.Owns(datapath.ExternalIDs) {
			e.add(change, ovsdb.Expect("Datapath", id, "ct_zones", datapath.Zones), ovsdb.Remove("Open_vSwitch", root, "datapaths", ovsdb.Set[string]{kind}))
		} else if len(ours) > 0 {
			e.add(change, ovsdb.Remove("Datapath", id, "ct_zones", ours))
		}
	}
}
