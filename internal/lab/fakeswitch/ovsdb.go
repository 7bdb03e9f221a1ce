package fakeswitch

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"slices"

	"github.com/smallfirst/smallfirst/ovsdb"
)

// client is one connection to the database.
type client struct {
	conn net.Conn
	// manager is the id of the row that led to it, if one did.
	manager    string
	monitoring bool
	// stole is set if it took its lock by force, and so does not get it back once robbed.
	stole bool
}

type request struct {
	Method string
	Params []any
	ID     any
}

func (h *Host) serveDatabase(conn net.Conn, manager string) {
	c := &client{conn: conn, manager: manager}
	defer h.change(func() {
		delete(h.clients, c)
		for name := range h.locks {
			h.unlock(c, name)
		}
	})
	in := json.NewDecoder(conn)
	in.UseNumber()
	for {
		var r request
		if in.Decode(&r) != nil {
			return
		}
		h.mu.Lock()
		h.clients[c] = true
		result := h.answer(c, r)
		// A client hears of its own change before the reply.
		changed := h.publish()
		if h.send(c, row{"id": r.ID, "result": result, "error": nil}); changed {
			h.settle()
		}
		h.mu.Unlock()
	}
}

func (h *Host) send(c *client, message row) {
	if !h.faults.Silent && json.NewEncoder(c.conn).Encode(message) != nil {
		c.conn.Close()
	}
}

func (h *Host) notify(c *client, method string, params ...any) {
	h.send(c, row{"id": nil, "method": method, "params": params})
}

// publish commits, and tells whether anything had changed.
func (h *Host) publish() bool {
	changed := h.db.commit()
	for c := range h.clients {
		if c.monitoring && len(changed) > 0 {
			h.notify(c, "update", nil, changed)
		}
	}
	return len(changed) > 0
}

func (h *Host) answer(c *client, r request) any {
	switch r.Method {
	case "echo":
		return r.Params
	case "get_schema":
		return h.release.schema()
	case "lock", "steal":
		return row{"locked": h.lock(c, text(r.Params[0]), r.Method == "steal")}
	case "unlock":
		h.unlock(c, text(r.Params[0]))
	case "monitor":
		c.monitoring = true
		all := updates{}
		for id, r := range h.db.records {
			all.note(r.table, id, r.columns)
		}
		return all
	case "transact":
		return h.transact(c, r.Params[1:])
	}
	return row{}
}

func (h *Host) holds(c *client, lock string) bool { return slices.Index(h.locks[lock], c) == 0 }

func (h *Host) lock(c *client, name string, steal bool) (locked bool) {
	queue := h.locks[name]
	if c.stole = steal; !steal || len(queue) == 0 {
		h.locks[name] = append(queue, c)
		return len(queue) == 0
	}
	if h.notify(queue[0], "stolen", name); queue[0].stole {
		queue = queue[1:]
	}
	h.locks[name] = append([]*client{c}, queue...)
	return true
}

func (h *Host) unlock(c *client, name string) {
	held := h.holds(c, name)
	h.locks[name] = slices.DeleteFunc(h.locks[name], func(other *client) bool { return other == c })
	if held && len(h.locks[name]) > 0 {
		h.notify(h.locks[name][0], "locked", name)
	}
}

// transact takes operations on one row, named by its UUID, and a select of the managers' status.
func (h *Host) transact(c *client, operations []any) (results []row) {
	named := map[string]string{}
	for _, operation := range operations {
		if name, ok := operation.(row)["uuid-name"].(string); ok {
			named[name] = h.db.newID()
		}
	}
	var err error
	for _, operation := range operations {
		op := resolve(operation, named).(row)
		if op["op"] == "select" {
			return []row{{"rows": h.managerStatus()}}
		}
		if err = h.apply(c, op, named); err != nil {
			break
		}
		results = append(results, row{})
	}
	if h.transactions++; err == nil {
		err = h.db.collectGarbage()
	}
	if err != nil {
		h.db.rollBack()
		return append(results, row{"error": err.Error()})
	}
	return results
}

func (h *Host) apply(c *client, op row, named map[string]string) error {
	table, id := text(op["table"]), named[text(op["uuid-name"])]
	if where, ok := op["where"].([]any); ok {
		id = text(where[0].([]any)[2])
	}
	columns, _ := op["row"].(row)
	for column := range columns {
		if !h.release.has(table, column) {
			return errors.New("unknown column")
		}
	}
	if h.faults.ReadOnly {
		return errors.New("not allowed")
	}
	switch op["op"] {
	case "assert":
		if !h.holds(c, text(op["lock"])) {
			return errors.New("not owner")
		}
	case "wait":
		for column, value := range op["rows"].([]any)[0].(row) {
			if _, exists := h.db.records[id]; !exists || !sameValue(h.db.get(id, column), value) {
				return errors.New("timed out")
			}
		}
	case "insert":
		h.db.put(id, record{table, columns})
	case "update":
		h.db.set(id, columns)
	case "mutate":
		for _, mutation := range op["mutations"].([]any) {
			m := mutation.([]any)
			h.db.mutate(id, text(m[0]), text(m[1]), m[2])
		}
	case "delete":
		h.db.put(id, record{})
	}
	return nil
}

func (h *Host) managerStatus() (rows []row) {
	for name, queue := range h.locks {
		for _, c := range queue {
			key := "locks_waiting"
			if h.holds(c, name) {
				key = "locks_held"
			}
			rows = append(rows, row{"_uuid": reference(c.manager), "status": mapOf(key, name)})
		}
	}
	return rows
}

// Transactions counts those that clients have tried.
func (h *Host) Transactions() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.transactions
}

// OpenDatabase connects as a tool on the host does, and reads the database.
func (h *Host) OpenDatabase(ctx context.Context) (*ovsdb.Client, error) {
	ours, theirs := net.Pipe()
	go h.serveDatabase(ours, "")
	client := ovsdb.NewClient(theirs)
	if err := client.Monitor(ctx); err != nil {
		client.Close()
		return nil, err
	}
	return client, nil
}
