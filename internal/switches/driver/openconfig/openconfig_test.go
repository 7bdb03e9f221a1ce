package openconfig

import (
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
)

// FuzzSwitchReply plans against whatever a switch might send. No plan may overwrite all of /qos.
func FuzzSwitchReply(f *testing.F) {
	f.Add([]byte(`{"qos":{"queues":{"queue":[{"name":"smallfirst-x"},7]},"interfaces":{"interface":[{"interface-id":"p1","output":{"scheduler-policy":{"config":{"name":"smallfirst"}}}}]}}}`))
	onePort := driver.Goal{Ports: []spec.SwitchPort{{Name: "p1", Trust: true}}, Tags: driver.Tags{Small: []int{46}}}
	f.Fuzz(func(t *testing.T, reply []byte) {
		value, _ := gnmi.DecodeJSON(reply)
		root, _ := value.(gnmi.Tree)
		for _, g := range []driver.Goal{onePort, {}} {
			plan, _ := (&device{Conn: &gnmi.Conn{}, dialect: dialects()["cisco"]}).plan(root, g, nil)
			for _, change := range plan.Changes {
				if !strings.Contains(change.Target, "[") {
					t.Errorf("the plan would %s %s", change.Action, change.Target)
				}
			}
		}
	})
}
