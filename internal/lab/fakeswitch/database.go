package fakeswitch

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// record is a row with its table. Its columns are replaced whole, never changed.
type record struct {
	table   string
	columns row
}

type database struct {
	records map[string]record
	root    string
	lastID  int
	// before holds what each record was, of those that have changed since the last commit.
	before map[string]record
}

func newDatabase() *database {
	db := &database{records: map[string]record{}, before: map[string]record{}}
	db.root = text(db.insert("Open_vSwitch", row{}))
	return db
}

func (db *database) newID() string {
	db.lastID++
	return fmt.Sprintf("00000000-0000-4000-8000-%012x", db.lastID)
}

func (db *database) get(id, column string) any { return db.records[id].columns[column] }

// ids lists a table's rows, oldest first.
func (db *database) ids(table string) (ids []string) {
	for id, r := range db.records {
		if r.table == table {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// put deletes the row if r has no table.
func (db *database) put(id string, r record) {
	if _, noted := db.before[id]; !noted {
		db.before[id] = db.records[id]
	}
	if db.records[id] = r; r.table == "" {
		delete(db.records, id)
	}
}

// insert returns a reference to the new row.
func (db *database) insert(table string, columns row) any {
	id := db.newID()
	db.put(id, record{table, columns})
	return reference(id)
}

func (db *database) insertPort(name string, iface row) any {
	iface["name"] = name
	return db.insert("Port", row{"name": name, "interfaces": db.insert("Interface", iface)})
}

// set does nothing to a row that is gone, or that has these values already.
func (db *database) set(id string, columns row) {
	r, exists := db.records[id]
	for column, value := range columns {
		if exists && !sameValue(r.columns[column], value) {
			r.columns = maps.Clone(r.columns)
			maps.Copy(r.columns, columns)
			db.put(id, r)
			return
		}
	}
}

func (db *database) mutate(id, column, mutator string, argument any) {
	db.set(id, row{column: mutated(db.get(id, column), mutator, argument)})
}

// collectGarbage drops the rows that nothing leads to, and checks what is left.
func (db *database) collectGarbage() (err error) {
	reached, names := map[string]bool{}, map[[2]string]bool{}
	var reach func(id string)
	reach = func(id string) {
		r, exists := db.records[id]
		if !exists {
			err = errors.New("referential integrity violation")
		}
		if reached[id] {
			return
		}
		if name := [2]string{r.table, text(r.columns["name"])}; name[1] != "" {
			if names[name] {
				err = errors.New("constraint violation")
			}
			names[name] = true
		}
		reached[id] = true
		for _, value := range r.columns {
			visitReferences(value, reach)
		}
	}
	for _, id := range slices.Concat([]string{db.root}, db.ids("QoS"), db.ids("Queue")) {
		reach(id)
	}
	for id := range db.records {
		if !reached[id] {
			db.put(id, record{})
		}
	}
	return err
}

func (db *database) rollBack() {
	for id, r := range db.before {
		db.put(id, r)
	}
	clear(db.before)
}

// updates are rows by table and UUID, as a monitor reports them.
type updates map[string]map[string]row

func (u updates) note(table, id string, columns row) {
	if u[table] == nil {
		u[table] = map[string]row{}
	}
	u[table][id] = row{"new": columns}
}

// commit returns what has changed since the last one.
func (db *database) commit() updates {
	changed := updates{}
	for id, old := range db.before {
		if r, exists := db.records[id]; exists {
			changed.note(r.table, id, r.columns)
		} else if old.table != "" {
			changed.note(old.table, id, nil)
		}
	}
	clear(db.before)
	return changed
}
