package sonic

import (
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
)

// A configDB is some tables of SONiC's CONFIG_DB. A table maps keys to rows, and a row fields to values.
type configDB map[string]gnmi.Tree

func configDBPath() gnmi.Path { return gnmi.Path{}.To("CONFIG_DB", "localhost") }

// writtenTables returns the tables that we write, each before those that refer to it.
func writtenTables() []string {
	return []string{"SCHEDULER", "DSCP_TO_TC_MAP", "TC_TO_QUEUE_MAP", "QUEUE", "PORT_QOS_MAP"}
}

// bindings returns the fields that we point at our rows: table, field, and the table pointed into.
func bindings() [][3]string {
	return [][3]string{
		{"QUEUE", "scheduler", "SCHEDULER"},
		{"PORT_QOS_MAP", "dscp_to_tc_map", "DSCP_TO_TC_MAP"},
		{"PORT_QOS_MAP", "tc_to_queue_map", "TC_TO_QUEUE_MAP"},
	}
}

// shortName fits a map's name into what our prefix leaves of the schema's 32 characters.
func shortName(name string) string {
	if len(name) <= 11 {
		return name
	}
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(name)))
}

func (db configDB) row(table, key string) gnmi.Tree { return db[table].Child(key) }

func (db configDB) set(table, key, field, value string) {
	if db[table] == nil {
		db[table] = gnmi.Tree{}
	}
	db[table].Ensure(gnmi.Path{}.To(key))[field] = value
}

func (db configDB) clone() configDB {
	clone := configDB{}
	for _, table := range writtenTables() {
		clone[table] = gnmi.Tree{}
		for key := range db[table] {
			if row := db.row(table, key); row != nil {
				clone[table][key] = maps.Clone(row)
			} else {
				clone[table][key] = db[table][key]
			}
		}
	}
	return clone
}

// without returns the tables as they would be without us. A field that we displaced comes back only
// if it still points at us, and if what it pointed at is still there.
func (db configDB) without(displaced driver.Ledger) configDB {
	base := db.clone()
	for _, binding := range bindings() {
		table, field, into := binding[0], binding[1], binding[2]
		for key := range base[table] {
			row := base.row(table, key)
			if !driver.IsOurs(row.Text(field)) {
				continue
			}
			if before := displaced[table+"/"+key+"/"+field]; base.row(into, before) != nil {
				row[field] = before
			} else if delete(row, field); len(row) == 0 {
				delete(base[table], key)
			}
		}
		maps.DeleteFunc(base[into], func(key string, _ any) bool { return driver.IsOurs(key) })
	}
	return base
}

// diff adds to a Set what turns db into want. SONiC applies it as a JSON patch, so a value is added
// where its path first goes missing, and neither a row nor a table may be left empty.
func (db configDB) diff(want configDB, set *gnmi.Edit) {
	for _, table := range writtenTables() {
		diffLevel(configDBPath().To(table), db[table], want[table], set)
	}
	// Deletions go first, so those of bindings must come before those of the rows that they name.
	set.ReverseDeletions()
}

func diffLevel(p gnmi.Path, have, want gnmi.Tree, set *gnmi.Edit) {
	switch {
	case len(have) == 0 && len(want) == 0:
		return
	case len(have) == 0:
		set.Update(p, want, false)
		return
	case len(want) == 0:
		set.Remove(p)
		return
	}
	names := maps.Clone(have)
	maps.Copy(names, want)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		switch _, isRow := names[name].(gnmi.Tree); {
		case isRow:
			diffLevel(p.To(name), have.Child(name), want.Child(name), set)
		case want[name] == nil && have[name] != nil:
			set.Remove(p.To(name))
		case want[name] != nil && !gnmi.Contains(have[name], want[name]):
			set.Update(p.To(name), want[name], have[name] != nil)
		}
	}
}

func (db configDB) lossless(port string, class int) bool {
	return slices.Contains(strings.Split(db.row("PORT_QOS_MAP", port).Text("pfc_enable"), ","), strconv.Itoa(class))
}

// sharedQueueRow returns the key of a row, such as Ethernet0,Ethernet4|3-5, that covers more than this queue.
func (db configDB) sharedQueueRow(port string, queue int) string {
	for key := range db["QUEUE"] {
		if !strings.ContainsAny(key, ",-") {
			continue
		}
		ports, indexes, _ := strings.Cut(key, "|")
		from, to, isRange := strings.Cut(indexes, "-")
		if !isRange {
			to = from
		}
		low, _ := strconv.Atoi(from)
		high, _ := strconv.Atoi(to)
		if names := strings.Split(ports, ","); slices.Contains(names, port) && low <= queue && queue <= high && (isRange || len(names) > 1) {
			return key
		}
	}
	return ""
}
