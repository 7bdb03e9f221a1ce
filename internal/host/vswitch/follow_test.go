package vswitch

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"testing"
)

// startFakeOVSDB serves one client a database that publishes a DSCP, and whose CT_Zone
// table has the given column.
func startFakeOVSDB(t *testing.T, dir string, dscp int, zoneColumn string) (stop func()) {
	listener, err := net.Listen("unix", filepath.Join(dir, "db.sock"))
	if err != nil {
		t.Fatal(err)
	}
	results := map[string]string{
		"echo":       `[]`,
		"get_schema": fmt.Sprintf(`{"tables":{"Open_vSwitch":{"columns":{"external_ids":{}}},"CT_Zone":{"columns":{%q:{}}}}}`, zoneColumn),
		"monitor":    fmt.Sprintf(`{"Open_vSwitch":{"root":{"new":{"external_ids":["map",[["smallfirst-small-dscp","%d"]]]}}}}`, dscp),
	}
	accepted := make(chan net.Conn, 1)
	go func() {
		conn, err := listener.Accept()
		accepted <- conn
		for requests := json.NewDecoder(conn); err == nil; {
			var request struct {
				ID     json.RawMessage
				Method string
			}
			if err = requests.Decode(&request); err == nil {
				_, err = fmt.Fprintf(conn, `{"id":%s,"result":%s}`, request.ID, results[request.Method])
			}
		}
	}()
	return func() {
		listener.Close()
		if conn := <-accepted; conn != nil {
			conn.Close()
		}
	}
}

func TestTheLastViewStandsInAndSaysSo(t *testing.T) {
	f := &Follower{RunDir: t.TempDir()}
	defer f.Close()
	if _, err := f.View(t.Context()); !errors.Is(err, ErrNotRunning) || errors.Is(err, ErrStale) || f.Changed() != nil {
		t.Fatalf("before the first connection: %v", err)
	}
	expect := func(dscp uint8, controllerLimits bool, wantErr error) {
		t.Helper()
		v, err := f.View(t.Context())
		if !errors.Is(err, wantErr) || v.SmallDSCP == nil || *v.SmallDSCP != dscp || v.ControllerLimitsZones != controllerLimits {
			t.Fatalf("got %+v, %v; want DSCP %d and %v", v, err, dscp, wantErr)
		}
	}
	stop := startFakeOVSDB(t, f.RunDir, 34, "timeout_policy")
	expect(34, false, nil)
	<-f.Changed()

	stop()
	<-f.client.Done()
	expect(34, false, ErrStale)
	expect(34, false, ErrNotRunning)

	defer startFakeOVSDB(t, f.RunDir, 26, "limit")()
	expect(26, true, nil)
}
