package openflow

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// transaction collects the operations that take db a step towards what it should be.
type transaction struct {
	db         ovsdb.Database
	operations []ovsdb.Operation
	// unfinished is set if another step has to follow, once ovs-vswitchd has acted.
	unfinished  bool
	keptBridges map[ovsdb.UUID]bool
}

func (t *transaction) add(operations ...ovsdb.Operation) {
	t.operations = append(t.operations, operations...)
}

func (t *transaction) insert(table string, row ovsdb.Row) ovsdb.UUID {
	name := "row" + strconv.Itoa(len(t.operations))
	t.add(ovsdb.Insert(table, name, row))
	return ovsdb.Named(name)
}

// setKeys changes single keys of a row's external_ids. An empty value removes one.
func (t *transaction) setKeys(table string, id ovsdb.UUID, have, want ovsdb.Strings) {
	for key, value := range want {
		if have[key] == value {
			continue
		}
		if t.add(ovsdb.Remove(table, id, "external_ids", ovsdb.Set[string]{key})); value != "" {
			t.add(ovsdb.Add(table, id, "external_ids", ovsdb.Strings{key: value}))
		}
	}
}

// caughtUp tells whether ovs-vswitchd has acted on every change that asked it to say so.
func (t *transaction) caughtUp() bool {
	_, root := t.db.Root()
	return root.CurCfg >= root.NextCfg
}

// planRows adds nothing but a Controller row until a bridge's flows have shown that we
// can share it, and removes nothing until they have shown that ours are gone.
func planRows(db ovsdb.Database, host *hostState, progress map[ovsdb.UUID]progress, target string, timeoutsLost bool) *transaction {
	t := &transaction{db: db, keptBridges: map[ovsdb.UUID]bool{}}
	wantQueues, zones := map[ovsdb.UUID]queues.Want{}, newZonePlanner(t, host, timeoutsLost)
	tags := ovsdb.Strings{enrolment.KeySmallDSCP: "", enrolment.KeyLargeDSCP: ""}
	for _, id := range slices.Sorted(maps.Keys(host.bridges)) {
		b, progress := host.bridges[id], progress[id]
		leaving := !b.active && b.holdsOurs && !progress.withdrawn
		// The revision is not applied until the rows have followed the flows.
		t.unfinished = t.unfinished || leaving
		t.planController(id, target, b.active || leaving && b.reachable)
		if leaving && b.marked {
			// Our flows still make conntrack entries, and the mark is how we know to come back.
			zones.keepUnwanted = true
			t.planMeterBridge(b, target, b.meterBridge.whole)
			continue
		}
		admitted := b.active && !progress.refused && (progress.cleared || b.marked)
		// Without guests the bridge's flows have not been judged, so its first guest brings the meter bridge.
		t.planMeterBridge(b, target, admitted && (b.meterBridge.whole || progress.cleared && len(b.guests) > 0))
		keys := ovsdb.Strings{enrolment.KeyZones: "", enrolment.KeyZoneLimit: ""}
		if admitted {
			keys[enrolment.KeyZones] = fmt.Sprintf("%d-%d", host.layout.Zone(0), host.layout.Zone(host.lastNumber)+1)
			keys[enrolment.KeyZoneLimit] = strconv.Itoa(host.layout.ZoneEntries(b.config.Userspace))
			if b.config.Enforce {
				tags[enrolment.KeySmallDSCP] = strconv.Itoa(int(b.config.SmallDSCP))
				tags[enrolment.KeyLargeDSCP] = strconv.Itoa(int(b.config.LargeDSCP))
			}
			t.wantQueues(wantQueues, b.Uplinks)
			zones.want(b)
		} else if b.active && !progress.refused {
			t.unfinished = true
		}
		t.setKeys("Bridge", id, db.Bridges[id].ExternalIDs, keys)
	}
	for id, row := range db.Bridges {
		// Our patch port may have outlasted every other sign of us.
		if near := ourPorts(db, row); len(near) > 0 && host.bridges[id] == nil && !enrolment.HostOwner.Owns(row.ExternalIDs) {
			t.add(ovsdb.Remove("Bridge", id, "ports", near))
		}
	}
	t.pruneMeterBridges()
	rootID, root := db.Root()
	t.setKeys("Open_vSwitch", rootID, root.ExternalIDs, tags)
	zones.plan()
	t.add(queues.Owner(enrolment.HostOwner).Plan(db, wantQueues)...)
	return t
}

func (t *transaction) wantQueues(wants map[ovsdb.UUID]queues.Want, uplinks []plan.Uplink) {
	for _, uplink := range uplinks {
		port := ovsdb.UUID(uplink.ID)
		switch {
		case uplink.Queueing == plan.Untouched:
		case len(t.db.Ports[port].QoS) == 0 && !t.caughtUp():
			// If the last row was cleared just now, ovs-vswitchd has to see that, or it makes no new qdisc.
			t.unfinished = true
		case uplink.Queueing == plan.TwoClasses:
			wants[port] = queues.Want{Rate: uplink.Rate}
		default:
			wants[port] = queues.Want{}
		}
	}
}

// planController makes us a service controller, out of band. Adding or removing a
// primary one would wipe the bridge's flows.
func (t *transaction) planController(bridge ovsdb.UUID, target string, wanted bool) {
	ours := ourControllers(t.db, t.db.Bridges[bridge])
	if wanted && len(ours) == 1 {
		if row := t.db.Controllers[ours[0]]; row.Target == target && !isPrimary(row) && row.ConnectionMode.First() == "out-of-band" {
			return
		}
	}
	if len(ours) > 0 {
		t.add(ovsdb.Remove("Bridge", bridge, "controller", ours))
	}
	if wanted {
		t.add(ovsdb.Add("Bridge", bridge, "controller", t.insertController(target)))
	}
}

func (t *transaction) insertController(target string) ovsdb.UUID {
	const shortestBackoffMillis = 1000
	return t.insert("Controller", ovsdb.Row{
		"target": target, "type": "service", "connection_mode": "out-of-band",
		"max_backoff": shortestBackoffMillis, "external_ids": enrolment.HostOwner.Mark(),
	})
}
