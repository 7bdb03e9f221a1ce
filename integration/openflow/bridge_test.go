//go:build integration

package openflow

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/ofctl"
)

const ourCookie = "cookie=0x5f5f000000000000/0xffff000000000000"

// meterBridge is the one that the controller makes for the scene's bridge.
func meterBridge(s *scene.Scene) *lab.Bridge {
	return &lab.Bridge{Host: s.Host, Name: "sf-" + s.Bridge.Name}
}

// holdings is what the switch has of ours and of its own.
func holdings(s *scene.Scene) string {
	meters := strings.Split(s.Bridge.Meters()+"\n"+meterBridge(s).Meters(), "meter=")[1:]
	for i := range meters {
		meters[i] = "meter=" + strings.Join(strings.Fields(meters[i]), " ") + "\n"
	}
	slices.Sort(meters)
	return s.Bridge.Flows() + "\n\n# the meter bridge\n" + meterBridge(s).Flows() + "\n" + strings.Join(meters, "")
}

func awaitHoldings(s *scene.Scene, after, want string) {
	took := s.Eventually("the switch holds what it should after "+after, func() error { return scene.Same(holdings(s), want) })
	s.T.Logf("%s: mended in %v", after, took.Round(time.Millisecond))
	s.Settle()
}

var age = regexp.MustCompile(`duration[=:]([0-9.]+)s`)

// youngest is the age of the flow or meter that was written last.
func youngest(s *scene.Scene) time.Duration {
	youngest := time.Hour
	for _, match := range age.FindAllStringSubmatch(s.Host.Ofctl("dump-flows", "br0")+s.Host.Ofctl("dump-flows", "sf-br0")+s.Host.Ofctl("meter-stats", "sf-br0"), -1) {
		d, err := time.ParseDuration(match[1] + "s")
		s.Check(err)
		youngest = min(youngest, d)
	}
	return youngest
}

// theirFlows are the bridge's flows without ours.
func theirFlows(s *scene.Scene) string {
	return strings.Join(slices.DeleteFunc(strings.Split(s.Bridge.Flows(), "\n"), func(flow string) bool { return strings.Contains(flow, "cookie=0x5f5f") }), "\n")
}

// meterOf is a pair's meter as ovs-ofctl prints it.
func meterOf(s *scene.Scene, pair api.Pair) string {
	return s.Host.Ofctl("dump-meters", pair.MeterBridge, fmt.Sprintf("meter=%d", pair.MeterID))
}

// zoneOfVM1 is the first of its two conntrack zones.
func zoneOfVM1(s *scene.Scene) (zone int) {
	_, flags, _ := strings.Cut(s.Host.Ofctl("dump-flows", "br0", "table=213,reg14=1"), "set_field:")
	_, err := fmt.Sscanf(flags, "0x%4x", &zone)
	s.Check(err)
	return zone
}

// openflow connects to a bridge as ovs-ofctl does.
func openflow(s *scene.Scene, bridge *lab.Bridge) *ofctl.Conn {
	socket, err := net.Dial("unix", filepath.Join(bridge.Host.RunDir, bridge.Name+".mgmt"))
	s.Check(err)
	conn, err := ofctl.Open(s.Context(), socket)
	s.Check(err)
	s.Defer(conn.Close)
	return conn
}

// addMeters plays another user of the datapath, and tells whether there was room.
func addMeters(s *scene.Scene, conn *ofctl.Conn, first, count uint32) (room bool) {
	var changes ofctl.MeterChanges
	for id := range count {
		changes.Add = append(changes.Add, ofctl.Meter{ID: first + id, Rate: 1, Burst: 1})
	}
	refused, err := conn.ChangeMeters(s.Context(), changes)
	s.Check(err)
	return len(refused) == 0
}

// fillMeters adds meters to a bridge until its datapath is full, and returns how to make room.
func fillMeters(s *scene.Scene, bridge *lab.Bridge) (release func()) {
	const step = 128
	conn := openflow(s, bridge)
	for first := uint32(1); addMeters(s, conn, first, step); {
		first += step
	}
	return func() {
		var changes ofctl.MeterChanges
		for id := range uint32(step) {
			changes.Delete = append(changes.Delete, 1+id)
		}
		_, err := conn.ChangeMeters(s.Context(), changes)
		s.Check(err)
	}
}
