package ovsdb

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/smallfirst/smallfirst/internal/keepalive"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeServer answers each request with the next script, in which ID stands for its id.
func fakeServer(t *testing.T, scripts ...string) (*Client, <-chan message) {
	ours, theirs := net.Pipe()
	requests := make(chan message, len(scripts))
	go func() {
		decoder := json.NewDecoder(theirs)
		for _, script := range scripts {
			var m message
			if decoder.Decode(&m) != nil {
				return
			}
			requests <- m
			_, _ = io.WriteString(theirs, strings.ReplaceAll(script, "ID", string(m.ID)))
		}
		_, _ = io.Copy(io.Discard, theirs)
	}()
	client := NewClient(ours)
	t.Cleanup(client.Close)
	return client, requests
}

const (
	schemaReply = `{"id":ID,"error":null,"result":{"tables":{"Bridge":{"columns":{"name":{},"ports":{},"external_ids":{},"mirrors":{}}}}}}`
	firstRows   = `{"Bridge":{"b1":{"new":{"name":"br0","ports":["uuid","p1"],"external_ids":["map",[["k","v"]]]}},"b2":{"new":{"name":"br1"}}}}`
	laterRows   = `{"method":"update","id":null,"params":[null,{"Bridge":{"b1":{"new":{"name":"br0","ports":["set",[["uuid","p1"],["uuid","p2"]]],"external_ids":["map",[]]}},"b2":{"old":{}}}}]}`
)

func TestSnapshotsFollowUpdatesAndStayAsTaken(t *testing.T) {
	client, requests := fakeServer(t, schemaReply, `{"id":ID,"result":`+firstRows+`}`, laterRows+`{"id":ID,"result":[]}`)
	if err := client.Monitor(t.Context()); err != nil {
		t.Fatal(err)
	}
	<-requests
	if got, want := string((<-requests).Params), `["Open_vSwitch",null,{"Bridge":{"columns":["name","ports","external_ids"]}}]`; got != want {
		t.Errorf("asked for %s, not %s", got, want)
	}
	before := client.Snapshot()
	if err := client.Transact(t.Context()); err != nil {
		t.Fatal(err)
	}
	if want := (map[UUID]Bridge{"b1": {Name: "br0", Ports: Set[UUID]{"p1"}, ExternalIDs: Strings{"k": "v"}}, "b2": {Name: "br1"}}); !reflect.DeepEqual(before.Bridges, want) {
		t.Errorf("at first: %+v", before.Bridges)
	}
	if got := client.Snapshot().Bridges; !reflect.DeepEqual(got, map[UUID]Bridge{"b1": {Name: "br0", Ports: Set[UUID]{"p1", "p2"}}}) {
		t.Errorf("later: %+v", got)
	}
	if !before.Has("Bridge", "ports") || before.Has("CT_Zone", "limit") {
		t.Error("Has does not follow the schema")
	}
}

func TestTransactNamesWhatFailed(t *testing.T) {
	for result, want := range map[string]string{
		`[{},{"error":"constraint violation","details":"too long"}]`:   "delete on Port: constraint violation: too long",
		`[{},{},{"error":"referential integrity violation"}]`:          "commit: referential integrity violation",
		`[{"error":"not owner"},null]`:                                 ErrConflict.Error(),
		`[{"error":"timed out","details":"\"wait\" timed out"}, null]`: ErrConflict.Error(),
	} {
		client, _ := fakeServer(t, `{"id":ID,"result":`+result+`}`)
		if err := client.Transact(t.Context(), Assert("lock"), Delete("Port", "p1")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", result, err)
		}
	}
}

func TestLockIsHeldFromLockedUntilStolen(t *testing.T) {
	done := `{"id":ID,"result":[]}`
	client, _ := fakeServer(t, `{"id":ID,"result":{"locked":false}}`, `{"method":"locked","params":["l"]}`+done, `{"method":"stolen","params":["l"]}`+done)
	err := client.Lock(t.Context(), "l")
	held := []bool{client.Holds("l")}
	for range 2 {
		err = errors.Join(err, client.Transact(t.Context()))
		held = append(held, client.Holds("l"))
	}
	if err != nil || fmt.Sprint(held) != "[false true false]" {
		t.Errorf("got %v, %v", held, err)
	}
}

func TestBadServerLosesTheConnection(t *testing.T) {
	for script, want := range map[string]string{
		`{"id":ID,"result":"` + strings.Repeat("x", MaxMessageBytes): "larger than the limit",
		strings.Repeat("[", 20_000):                                  "depth",
		"GET / HTTP/1.1":                                             "invalid character",
		`{}`:                                                         "neither a method nor an id",
		`{"method":"update","params":[null,{"Port":{"p":{"new":{"qos":["uuid"]}}}}]}`: "table Port",
	} {
		client, _ := fakeServer(t, script)
		if err := client.Transact(t.Context()); err == nil || !strings.Contains(err.Error(), want) || client.Err() == nil {
			t.Errorf("%.40s gave %v", script, err)
		}
	}
}

func TestDatabaseHasABudgetThatDeletedRowsGiveBack(t *testing.T) {
	var b budget
	third := make(json.RawMessage, MaxDatabaseBytes/3)
	if err := errors.Join(b.spend("Port", "a", third), b.spend("Port", "a", third), b.spend("Port", "b", third), b.spend("Port", "b", nil), b.spend("Port", "c", third)); err != nil {
		t.Fatal(err)
	}
	if b.spend("Port", "d", third) == nil {
		t.Error("a row past the budget was taken")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte(laterRows))
	f.Add([]byte(`{"method":"update","params":[null,` + firstRows + `]}{"method":"echo","params":[],"id":"x"}`))
	f.Add([]byte(`{"method":"update","params":[0,{"QoS":{"q":{"new":{"queues":["map",[[0,["uuid","u"]]]]}}}}]}{"method":"stolen","params":["l"]}`))
	f.Fuzz(func(t *testing.T, wire []byte) {
		ours, _ := net.Pipe()
		client := &Client{peer: keepalive.New(ours, nil), locks: map[string]bool{"l": true}}
		defer client.Close()
		if client.receive(bytes.NewReader(wire)) == nil {
			t.Error("the reader ended without a reason")
		}
		if len(client.locks) != 1 {
			t.Errorf("the server made us remember %v", client.locks)
		}
		client.Snapshot().AtLeast(3, 3)
	})
}
