package openflow

import (
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// zoneClash finds the lowest zone in our range that someone else has configured.
func zoneClash(db ovsdb.Database, layout meter.Layout, b *bridgeState) (status.HostProblem, bool) {
	_, root := db.Root()
	used, clashing := map[uint32]bool{}, []uint32(nil)
	for zone, id := range db.Datapaths[root.Datapaths[b.Datapath]].Zones {
		if !enrolment.HostOwner.Owns(db.Zones[id].ExternalIDs) {
			if used[uint32(zone)] = true; layout.OwnsZone(uint16(zone)) {
				clashing = append(clashing, uint32(zone))
			}
		}
	}
	if len(clashing) == 0 {
		return status.HostProblem{}, false
	}
	free, found := meter.FreeZones(used)
	return problem.Clash(b.Name, "conntrack zone", slices.Min(clashing), "first-zone", free, found), true
}

// shortTimeouts suit entries that only carry a verdict. A connection that outlasts
// its entry is picked up again by its next packet.
func shortTimeouts() ovsdb.Map[string, int64] {
	return ovsdb.Map[string, int64]{
		"tcp_syn_sent": 1, "tcp_syn_sent2": 1, "tcp_syn_recv": 1, "icmp_first": 1, "icmp_reply": 1,
		"tcp_established": 2, "tcp_retransmit": 2, "tcp_unack": 2, "udp_first": 2, "udp_single": 2, "udp_multiple": 2,
		"tcp_fin_wait": 1, "tcp_close_wait": 2, "tcp_last_ack": 1, "tcp_time_wait": 1, "tcp_close": 1,
	}
}

// zoneOwners maps the zones that a datapath needs to the interfaces that they are for.
type zoneOwners map[int64]string

// zonePlanner gives our zones their timeouts and, from release 3.3, their limit. The
// database drops these rows by itself once nothing refers to them.
//
// From release 3.3 ovs-vswitchd passes on only a change to the timeouts of a zone that it
// knows. So a zone is made without them, and gets them once it is known; and after a
// restart it loses them, to get them again.
type zonePlanner struct {
	*transaction
	layout meter.Layout
	// wanted is by the type of datapath.
	wanted       map[string]zoneOwners
	keepUnwanted bool
	limited      bool
	renew        bool
	// policies are our rows that have the right timeouts, and policy the one to use.
	policies map[ovsdb.UUID]bool
	policy   ovsdb.UUID
	// announce is set if ovs-vswitchd has to say when it has seen this transaction.
	announce bool
}

func newZonePlanner(t *transaction, host *hostState, timeoutsLost bool) *zonePlanner {
	z := &zonePlanner{
		transaction: t, layout: host.layout, wanted: map[string]zoneOwners{}, policies: map[ovsdb.UUID]bool{},
		limited: t.db.Has("CT_Zone", "limit") && !enrolment.DeclinesZoneLimits(t.db), renew: timeoutsLost && t.db.Has("CT_Zone", "limit"),
	}
	for id, row := range t.db.TimeoutPolicies {
		if enrolment.HostOwner.Owns(row.ExternalIDs) && maps.Equal(row.Timeouts, shortTimeouts()) {
			z.policies[id], z.policy = true, max(z.policy, id)
		}
	}
	return z
}

func (z *zonePlanner) want(b *bridgeState) {
	if len(b.config.Guests) == 0 {
		return
	}
	if z.wanted[b.Datapath] == nil {
		z.wanted[b.Datapath] = zoneOwners{}
	}
	for _, g := range append([]meter.Guest{{Number: 0}}, b.config.Guests...) {
		zone := int64(z.layout.Zone(g.Number))
		z.wanted[b.Datapath][zone], z.wanted[b.Datapath][zone+1] = g.Identity, g.Identity
	}
}

func (z *zonePlanner) plan() {
	rootID, root := z.db.Root()
	for kind, id := range root.Datapaths {
		z.planDatapath(kind, id)
	}
	for kind, owners := range z.wanted {
		if root.Datapaths[kind] == "" {
			row := z.insert("Datapath", ovsdb.Row{"ct_zones": z.insertZones(kind, owners), "external_ids": enrolment.HostOwner.Mark()})
			z.add(ovsdb.Add("Open_vSwitch", rootID, "datapaths", ovsdb.Map[string, ovsdb.UUID]{kind: row}))
		}
	}
	if z.announce {
		z.unfinished = true
		z.add(ovsdb.Increment("Open_vSwitch", rootID, "next_cfg"))
	}
}

func (z *zonePlanner) planDatapath(kind string, id ovsdb.UUID) {
	datapath, missing := z.db.Datapaths[id], maps.Clone(z.wanted[kind])
	var stale ovsdb.Set[int64]
	for zone, rowID := range datapath.Zones {
		row := z.db.Zones[rowID]
		switch owner, wanted := missing[zone]; {
		case !enrolment.HostOwner.Owns(row.ExternalIDs) || !wanted && z.keepUnwanted:
			delete(missing, zone)
		case wanted && row.ExternalIDs[keyInterface] == owner:
			delete(missing, zone)
			z.tune(kind, rowID, row)
		default:
			stale = append(stale, zone)
		}
	}
	if rootID, _ := z.db.Root(); len(z.wanted[kind]) == 0 && len(stale) == len(datapath.Zones) && enrolment.HostOwner.Owns(datapath.ExternalIDs) {
		z.add(ovsdb.Expect("Datapath", id, "ct_zones", datapath.Zones), ovsdb.Remove("Open_vSwitch", rootID, "datapaths", ovsdb.Set[string]{kind}))
		return
	}
	if len(stale) > 0 {
		z.add(ovsdb.Remove("Datapath", id, "ct_zones", stale))
	}
	if len(missing) > 0 {
		z.add(ovsdb.Add("Datapath", id, "ct_zones", z.insertZones(kind, missing)))
	}
}

func (z *zonePlanner) limit(kind string) ovsdb.Set[int64] {
	if !z.limited {
		return nil
	}
	return ovsdb.Set[int64]{int64(z.layout.ZoneEntries(kind != enrolment.KernelDatapath))}
}

func (z *zonePlanner) tune(kind string, id ovsdb.UUID, row ovsdb.Zone) {
	if limit := z.limit(kind); !slices.Equal(row.Limit, limit) {
		z.add(ovsdb.Update("CT_Zone", id, ovsdb.Row{"limit": limit}))
	}
	switch {
	case z.renew:
		z.announce = true
		z.add(ovsdb.Update("CT_Zone", id, ovsdb.Row{"timeout_policy": ovsdb.Set[ovsdb.UUID]{}}))
	case z.policies[row.TimeoutPolicy.First()]:
	case !z.caughtUp():
		z.unfinished = true
	default:
		if z.policy == "" {
			z.policy = z.insert("CT_Timeout_Policy", ovsdb.Row{"timeouts": shortTimeouts(), "external_ids": enrolment.HostOwner.Mark()})
		}
		z.add(ovsdb.Update("CT_Zone", id, ovsdb.Row{"timeout_policy": z.policy}))
	}
}

func (z *zonePlanner) insertZones(kind string, owners zoneOwners) ovsdb.Map[int64, ovsdb.UUID] {
	z.announce = true
	rows := ovsdb.Map[int64, ovsdb.UUID]{}
	for _, zone := range slices.Sorted(maps.Keys(owners)) {
		marks := enrolment.HostOwner.Mark()
		if owners[zone] != "" {
			marks[keyInterface] = owners[zone]
		}
		row := ovsdb.Row{"external_ids": marks}
		if z.limited {
			row["limit"] = z.limit(kind)
		}
		rows[zone] = z.insert("CT_Zone", row)
	}
	return rows
}
