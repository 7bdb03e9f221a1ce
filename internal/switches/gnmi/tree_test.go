package gnmi

import "testing"

func TestRepliesOfEveryShapeGiveOneTree(t *testing.T) {
	qos := Path{}.To("qos")
	queue := qos.Entry("queues", "queue", "name", "q")
	const queues = `"queues":{"queue":[{"name":"q","config":{"queue-id":7}}]}`
	for _, reply := range []struct {
		at   Path
		json string
	}{
		{nil, `{"openconfig-qos:qos":{` + queues + `}}`},
		{qos, `{"openconfig-qos:qos":{` + queues + `}}`},
		{qos, `{"openconfig-qos:` + queues[1:] + `}`},
		{queue, `{"config":{"queue-id":"7"}}`},
		{queue.To("config", "queue-id"), `7`},
	} {
		value, err := DecodeJSON([]byte(reply.json))
		root := Tree{}
		root.insert(reply.at, value)
		if got := root.At(queue).Text("config", "queue-id"); err != nil || got != "7" {
			t.Errorf("%s at %s gives %v, %v", reply.json, reply.at, root, err)
		}
	}
}
