package sonic

import (
	"testing"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
)

func TestReleasedLedgerRestoresAQueue(t *testing.T) {
	db := configDB{}
	db.set("SCHEDULER", "scheduler.0", "type", "DWRR")
	db.set("QUEUE", "Ethernet0|5", "scheduler", driver.OwnName)
	stored := driver.Ledger{"QUEUE/Ethernet0|5/scheduler": "scheduler.0"}
	if got := db.without(stored).row("QUEUE", "Ethernet0|5").Text("scheduler"); got != "scheduler.0" {
		t.Errorf("the queue is restored to %q", got)
	}
}

// FuzzConfigDBReply plans against whatever a switch might send. No plan may overwrite all of CONFIG_DB.
func FuzzConfigDBReply(f *testing.F) {
	f.Add([]byte(`{"PORT":{"p1":{}},"QUEUE":{"p1|5":{"scheduler":"smallfirst"},"p1|6":[]},"SCHEDULER":{"smallfirst":3},"PORT_QOS_MAP":{"p1":null}}`))
	onePort := driver.Goal{Ports: []spec.SwitchPort{{Name: "p1", Trust: true}}, Tags: driver.Tags{Small: []int{46}}}
	f.Fuzz(func(t *testing.T, reply []byte) {
		value, _ := gnmi.DecodeJSON(reply)
		root, _ := value.(gnmi.Tree)
		tables := configDB{}
		for name := range root {
			tables[name] = root.Child(name)
		}
		for _, g := range []driver.Goal{onePort, {}} {
			plan, _ := (&device{Conn: &gnmi.Conn{}}).plan(tables, g, nil)
			for _, change := range plan.Changes {
				if len(change.Target) <= len("/CONFIG_DB/localhost") {
					t.Errorf("the plan would %s %s", change.Action, change.Target)
				}
			}
		}
	})
}
