package fakeswitch

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// Vsctl changes the database in one transaction, as ovs-vsctl does. It knows add-br, del-br,
// add-port, del-port, set, add, remove and clear, and "create TABLE OWNER-TABLE OWNER COLUMN
// SETTING...", which puts a new row in another's column. Words have no quotes or spaces.
func (h *Host) Vsctl(commands string) (err error) {
	h.change(func() {
		for command := range strings.SplitSeq(strings.TrimPrefix(commands, "ovs-vsctl "), " -- ") {
			if err == nil && !h.db.vsctl(strings.Fields(command)) {
				err = fmt.Errorf("the fake ovs-vsctl cannot do %q", command)
			}
		}
		if err == nil {
			err = h.db.collectGarbage()
		}
		if err != nil {
			h.db.rollBack()
		}
	})
	return err
}

// find is empty if no row has that name or target.
func (db *database) find(table, name string) string {
	for _, id := range db.ids(tableCalled(table)) {
		if name == "." || db.get(id, "name") == name || db.get(id, "target") == name {
			return id
		}
	}
	return ""
}

func (db *database) vsctl(words []string) (done bool) {
	switch {
	case len(words) == 2 && words[0] == "add-br":
		own := db.insertPort(words[1], row{"type": "internal"})
		db.mutate(db.root, "bridges", "insert", db.insert("Bridge", row{"name": words[1], "ports": own}))
		return true
	case len(words) == 2 && words[0] == "del-br":
		return db.unlink(db.root, "bridges", db.find("Bridge", words[1]))
	case len(words) == 3 && words[0] == "add-port":
		bridge := db.find("Bridge", words[1])
		db.mutate(bridge, "ports", "insert", db.insertPort(words[2], row{}))
		return bridge != ""
	case len(words) == 3 && words[0] == "del-port":
		return db.unlink(db.find("Bridge", words[1]), "ports", db.find("Port", words[2]))
	case len(words) >= 5 && words[0] == "create":
		created, owner := db.insert(tableCalled(words[1]), row{}), db.find(words[2], words[3])
		if column, key, keyed := strings.Cut(words[4], ":"); keyed {
			db.setKey(owner, column, parseAtom(key), created)
		} else {
			db.mutate(owner, column, "insert", created)
		}
		return owner != "" && db.edit("set", text(created), words[5:])
	case len(words) >= 4:
		id := db.find(words[1], words[2])
		return id != "" && db.edit(words[0], id, words[3:])
	}
	return false
}

func (db *database) unlink(owner, column, id string) (done bool) {
	done = slices.Contains(texts(db.get(owner, column)), id)
	db.mutate(owner, column, "delete", reference(id))
	return done
}

func (db *database) edit(verb, id string, words []string) (done bool) {
	switch {
	case verb == "set":
		for _, setting := range words {
			name, value, _ := strings.Cut(setting, "=")
			if column, key, keyed := strings.Cut(name, ":"); keyed {
				db.setKey(id, column, key, value)
			} else {
				db.set(id, row{column: parseAtom(value)})
			}
		}
	case verb == "add" && len(words) == 2:
		db.mutate(id, words[0], "insert", parseAtom(words[1]))
	case verb == "remove" && len(words) == 2:
		db.mutate(id, words[0], "delete", parseAtom(words[1]))
	case verb == "clear" && len(words) == 1:
		kind, _ := members(db.get(id, words[0]))
		db.set(id, row{words[0]: []any{kind, []any{}}})
	default:
		return false
	}
	return true
}

func (db *database) setKey(id, column string, key, value any) {
	db.mutate(id, column, "delete", key)
	db.mutate(id, column, "insert", []any{"map", []any{[]any{key, value}}})
}

func parseAtom(word string) any {
	if _, err := json.Number(word).Int64(); err == nil {
		return json.Number(word)
	}
	return word
}
