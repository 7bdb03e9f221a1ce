package fabric

import (
	"testing"

	"github.com/smallfirst/smallfirst/internal/spec"
)

func TestRepliesOfEveryShapeGiveOneTree(t *testing.T) {
	queue := qosPath().entry("queues", "queue", "name", "q")
	const queues = `"queues":{"queue":[{"name":"q","config":{"queue-id":7}}]}`
	for _, reply := range []struct {
		at   path
		json string
	}{
		{nil, `{"openconfig-qos:qos":{` + queues + `}}`},
		{qosPath(), `{"openconfig-qos:qos":{` + queues + `}}`},
		{qosPath(), `{"openconfig-qos:` + queues[1:] + `}`},
		{queue, `{"config":{"queue-id":"7"}}`},
		{queue.to("config", "queue-id"), `7`},
	} {
		value, err := decodeJSON([]byte(reply.json))
		root := tree{}
		root.graft(reply.at, value)
		if got := root.at(queue).text("config", "queue-id"); err != nil || got != "7" {
			t.Errorf("%s at %s gives %v, %v", reply.json, reply.at, root, err)
		}
	}
}

// FuzzSwitchReply plans against whatever a switch might send. No plan may overwrite all of /qos, or of CONFIG_DB.
func FuzzSwitchReply(f *testing.F) {
	f.Add([]byte(`{"qos":{"queues":{"queue":[{"name":"smallfirst-x"},7]},"interfaces":{"interface":[{"interface-id":"p1","output":{"scheduler-policy":{"config":{"name":"smallfirst"}}}}]}}}`))
	f.Add([]byte(`{"PORT":{"p1":{}},"QUEUE":{"p1|5":{"scheduler":"smallfirst"},"p1|6":[]},"SCHEDULER":{"smallfirst":3},"PORT_QOS_MAP":{"p1":null}}`))
	g := goal{[]spec.SwitchPort{{Name: "p1", Trust: true}}, tags{Small: []int{46}}}
	f.Fuzz(func(t *testing.T, reply []byte) {
		value, _ := decodeJSON(reply)
		root, _ := value.(tree)
		tables := configDB{}
		for name := range root {
			tables[name] = root.child(name)
		}
		for _, g := range []goal{g, {}} {
			openConfig, _ := (&openConfigDevice{gnmiConn: &gnmiConn{}, dialect: dialects()["cisco"]}).plan(root, g, nil)
			sonic, _ := (&sonicDevice{gnmiConn: &gnmiConn{}}).plan(tables, g, nil)
			for _, change := range append(openConfig.changes, sonic.changes...) {
				if len(change.Target) <= len("/CONFIG_DB/localhost") {
					t.Errorf("the plan would %s %s", change.Action, change.Target)
				}
			}
		}
	})
}
