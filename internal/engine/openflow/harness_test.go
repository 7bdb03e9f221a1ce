package openflow_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// These tests drive the engine through a real controller, against the fake switch.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	rig  = controllertest.Rig
	host = controllertest.Host
)

const br0, meterBridge = fakeswitch.Bridge, fakeswitch.MeterBridge

var (
	run       = controllertest.Run
	everyFlow = ofctl.Selection{}
	peer      = netip.MustParseAddr("203.0.113.1")
	// ownFlow is one of the operator's.
	ownFlow = ofctl.Flow{Cookie: 7, Priority: 10, Match: ofctl.Matching(ofctl.InPort(1)), Do: ofctl.Apply(ofctl.Output(3))}
)

func equal[T comparable](what string, got, want T) error {
	return controllertest.Equal(what, got, want)
}

// holdings are the flows and meters of a host's bridges, with the name of the bridge that has each.
type holdings map[[2]any]bool

func holdingsOf(h *host) holdings {
	held := holdings{}
	for _, bridge := range h.Database().Bridges {
		for _, f := range h.Flows(bridge.Name, everyFlow) {
			held[[2]any{bridge.Name, f}] = true
		}
		for _, m := range h.Meters(bridge.Name) {
			held[[2]any{bridge.Name, m}] = true
		}
	}
	return held
}

func (want holdings) areOn(h *host) error {
	if got := holdingsOf(h); !maps.Equal(got, want) {
		return fmt.Errorf("the switch has %d flows and meters, which differ from the %d that it should", len(got), len(want))
	}
	return nil
}

// rowsOf leaves out the managers, which the controller does not give back, and counters.
func rowsOf(h *host) string {
	db := h.Database()
	_, root := db.Root()
	return fmt.Sprint(
		root.ExternalIDs, len(root.Datapaths), db.Bridges, db.Ports, db.Interfaces, db.Controllers,
		db.QoS, db.Queues, db.Datapaths, db.Zones, db.TimeoutPolicies)
}

// remember returns the condition that the host is as it is now.
func remember(h *host) func() error {
	rows, held := rowsOf(h), holdingsOf(h)
	return func() error {
		if now := rowsOf(h); now != rows {
			return fmt.Errorf("the rows are\n%v\nand were\n%v", now, rows)
		}
		return held.areOn(h)
	}
}

// holdsOnlyAController is the condition of a bridge that we watch and do not touch.
func holdsOnlyAController(h *host, layoutFlows ofctl.Selection) error {
	db := h.Database()
	return cmp.Or(
		equal("our flows", len(h.Flows(br0, layoutFlows)), 0), equal("bridges", len(db.Bridges), 1),
		equal("QoS rows", len(db.QoS), 0), equal("timeout policies", len(db.TimeoutPolicies), 0))
}

func bridgeCalled(db ovsdb.Database, name string) ovsdb.Bridge {
	for _, b := range db.Bridges {
		if b.Name == name {
			return b
		}
	}
	return ovsdb.Bridge{}
}
