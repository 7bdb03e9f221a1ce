package fakeswitch

import (
	"reflect"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/ovsdb"
)

// Release is what tells one Open vSwitch from another.
type Release struct {
	// Version is empty for a database that ovs-ctl did not start.
	Version, Schema string
	// Lacks lists the columns that came later, as TABLE.COLUMN.
	Lacks []string
}

// Release211 has neither service controllers nor conntrack timeouts.
func Release211() Release {
	return Release{"2.11.0", "7.16.1", []string{"CT_Zone.limit", "CT_Zone.timeout_policy", "Controller.type"}}
}

// Release215 has meters that allow too large a burst.
func Release215() Release { return Release{"2.15.0", "8.2.0", []string{"CT_Zone.limit"}} }

// Release31 is Debian 12's.
func Release31() Release { return Release{"3.1.0", "8.3.1", []string{"CT_Zone.limit"}} }

// Release35 is Debian 13's. It limits zones, and passes on only changes to their timeouts.
func Release35() Release { return Release{Version: "3.5.0", Schema: "8.8.0"} }

func (r Release) has(table, column string) bool { return !slices.Contains(r.Lacks, table+"."+column) }

// rowTypes has the tables that the controller knows.
func rowTypes() map[string]any {
	return map[string]any{
		"Open_vSwitch": ovsdb.Switch{}, "Bridge": ovsdb.Bridge{}, "Port": ovsdb.Port{}, "Interface": ovsdb.Interface{},
		"Controller": ovsdb.Controller{}, "Manager": ovsdb.Manager{}, "QoS": ovsdb.QoS{}, "Queue": ovsdb.Queue{},
		"Datapath": ovsdb.Datapath{}, "CT_Zone": ovsdb.Zone{}, "CT_Timeout_Policy": ovsdb.TimeoutPolicy{},
	}
}

func tableCalled(name string) string {
	for table := range rowTypes() {
		if strings.EqualFold(table, name) {
			return table
		}
	}
	return ""
}

func (r Release) schema() any {
	tables := row{}
	for table, example := range rowTypes() {
		columns := row{}
		for field := range reflect.TypeOf(example).Fields() {
			if column := field.Tag.Get("json"); r.has(table, column) {
				columns[column] = row{}
			}
		}
		tables[table] = row{"columns": columns}
	}
	return row{"version": r.Schema, "tables": tables}
}

// Install changes the release, and starts both daemons anew.
func (h *Host) Install(release Release) {
	h.change(func() {
		h.release = release
		version := setOf()
		if release.Version != "" {
			version = release.Version
		}
		h.hangUp(func(route) bool { return true })
		h.db.set(h.db.root, row{"ovs_version": version})
		h.restart(false)
	})
}
