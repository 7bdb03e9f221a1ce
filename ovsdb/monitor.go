package ovsdb

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
)

// MaxDatabaseBytes limits the monitored columns of all rows together, as the server sends them.
const MaxDatabaseBytes = 32 << 20

type budget struct {
	byRow map[[2]string]int
	total int
}

// spend records a row's new size. A deleted row has none.
func (b *budget) spend(table, id string, row json.RawMessage) error {
	const overhead = 256
	key := [2]string{table, id}
	b.total -= b.byRow[key]
	if delete(b.byRow, key); isNull(row) {
		return nil
	}
	if b.byRow == nil {
		b.byRow = map[[2]string]int{}
	}
	b.byRow[key] = overhead + len(id) + len(row)
	if b.total += b.byRow[key]; b.total > MaxDatabaseBytes {
		return fmt.Errorf("the database is larger than the limit of %d bytes", MaxDatabaseBytes)
	}
	return nil
}

// table is one of Database's maps, without its row type.
type table interface {
	columns() []string
	put(id UUID, row json.RawMessage) error
	detach()
}

type rows[R any] struct{ byID *map[UUID]R }

func tableOf[R any](byID *map[UUID]R) table { return rows[R]{byID} }

func (db *Database) tables() map[string]table {
	return map[string]table{
		"Open_vSwitch":      tableOf(&db.Switches),
		"Bridge":            tableOf(&db.Bridges),
		"Port":              tableOf(&db.Ports),
		"Interface":         tableOf(&db.Interfaces),
		"Controller":        tableOf(&db.Controllers),
		"QoS":               tableOf(&db.QoS),
		"Queue":             tableOf(&db.Queues),
		"Datapath":          tableOf(&db.Datapaths),
		"CT_Zone":           tableOf(&db.Zones),
		"CT_Timeout_Policy": tableOf(&db.TimeoutPolicies),
		"Manager":           tableOf(&db.Managers),
		"SSL":               tableOf(&db.SSL),
	}
}

func (rows[R]) columns() (names []string) {
	for field := range reflect.TypeFor[R]().Fields() {
		names = append(names, field.Tag.Get("json"))
	}
	return names
}

func (r rows[R]) put(id UUID, encoded json.RawMessage) error {
	if isNull(encoded) {
		delete(*r.byID, id)
		return nil
	}
	var row R
	if err := json.Unmarshal(encoded, &row); err != nil {
		return err
	}
	if *r.byID == nil {
		*r.byID = map[UUID]R{}
	}
	(*r.byID)[id] = row
	return nil
}

func (r rows[R]) detach() { *r.byID = maps.Clone(*r.byID) }

// Has tells whether the server's release has a column that Database holds.
func (db Database) Has(table, column string) bool { return slices.Contains(db.columns[table], column) }

// Monitor reads the database, and from then on keeps Snapshot up to date. Tables
// and columns that the server's release lacks stay empty.
func (c *Client) Monitor(ctx context.Context) error {
	var schema struct {
		Version string
		Tables  map[string]struct{ Columns map[string]struct{} }
	}
	err := c.call(ctx, "get_schema", []any{database}, func(result json.RawMessage) error { return json.Unmarshal(result, &schema) })
	if err != nil {
		return err
	}
	columns, requests := map[string][]string{}, map[string]any{}
	for name, t := range new(Database).tables() {
		for _, column := range t.columns() {
			if _, exists := schema.Tables[name].Columns[column]; exists {
				columns[name] = append(columns[name], column)
				requests[name] = map[string]any{"columns": columns[name]}
			}
		}
	}
	return c.call(ctx, "monitor", []any{database, nil, requests}, func(result json.RawMessage) error {
		c.replica.columns, c.replica.schemaVersion = columns, schema.Version
		return c.update(result)
	})
}

func (c *Client) update(encoded json.RawMessage) error {
	var updates map[string]map[string]struct{ New json.RawMessage }
	if err := json.Unmarshal(encoded, &updates); err != nil {
		return err
	}
	for name, t := range c.replica.tables() {
		for id, row := range updates[name] {
			if err := c.budget.spend(name, id, row.New); err != nil {
				return err
			}
			if err := t.put(UUID(id), row.New); err != nil {
				return fmt.Errorf("table %s: %w", name, err)
			}
		}
	}
	c.changed.Raise()
	return nil
}

// Snapshot is the database as the server last described it. It includes the
// effect of every Transact that has returned.
func (c *Client) Snapshot() Database {
	c.mu.Lock()
	defer c.mu.Unlock()
	db := c.replica
	for _, t := range db.tables() {
		t.detach()
	}
	return db
}
