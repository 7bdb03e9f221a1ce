package openflow_test

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/policy"
)

func TestEnrolledBridgeGetsItsMetersOnABridgeOfOurs(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		h.AddFlows(br0, ownFlow)
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging)
		h.Confirms(1)

		flows := h.Flows(br0, everyFlow)
		for _, f := range flows {
			r.Check(equal("meters that a flow of the enrolled bridge names", len(f.Uses().Meters), 0))
		}
		b, db := h.Status().Bridges[0], h.Database()
		r.Check(cmp.Or(
			equal("the bridge's own flow is there", slices.Contains(flows, ownFlow), true),
			equal("meters on the enrolled bridge", len(h.Meters(br0)), 0),
			equal("shared buckets at the policy's rate", h.MetersAt(10_000), 2),
			equal("meter bridge", b.MeterBridge, meterBridge),
			equal("its fail mode", bridgeCalled(db, meterBridge).FailMode.First(), "secure"),
			equal("guests", len(b.Guests), 2),
			equal("uplink", b.Uplinks[0], status.Uplink{Name: "eth0", RateBps: 10 * policy.Gbit, Queues: true}),
			equal("Controller rows", len(db.Controllers), 2)))
		for _, row := range db.Controllers {
			r.Check(equal("Controller row", fmt.Sprint(row.Target, row.Type, row.ConnectionMode), "tcp:192.0.2.1:6653[service] [out-of-band]"))
		}
	})
}

func TestPairTurnsLargeAndSmallAndIsForgotten(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		r.Apply(r.Intent.WithVMs(2, []policy.VM{{ID: "db", Addresses: []netip.Addr{peer}}}, nil))
		h.Confirms(2)
		pairIs := func(want string) {
			t.Helper()
			r.Eventually(func() error {
				got := ""
				for _, p := range c.Pairs(t.Context(), h.Name) {
					got += fmt.Sprintf("%s to %s is %s on %s", p.Port, p.Destination, p.Class, p.MeterBridge)
				}
				return equal("pairs", got, want)
			})
		}
		r.Check(h.Report(1, peer))
		pairIs("tap1 to db is small on sf-br0")
		id := c.Pairs(t.Context(), h.Name)[0].MeterID
		r.Check(cmp.Or(h.Flood(id, true), h.ReportEmptyBucket(1, peer)))
		pairIs("tap1 to db is large on sf-br0")
		r.Throughout(time.Second, func() error { return equal("large pairs", h.Status().Bridges[0].LargePairs, 1) })
		r.Check(h.Flood(id, false))
		pairIs("tap1 to db is small on sf-br0")
		r.Check(h.Idle())
		pairIs("")
		h.Settles(status.BridgeTagging)
		r.Check(cmp.Or(equal("buckets", h.MetersAt(10_000), 2), equal("repairs", c.Stats().Repairs, 0)))
	})
}

func TestRevisionIsConfirmedOnlyOnceTheSwitchHasIt(t *testing.T) {
	for _, unreachable := range []string{br0, meterBridge} {
		t.Run(unreachable, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				_, h := r.Tagging()
				h.SetFaults(fakeswitch.Faults{Unreachable: []string{unreachable}})
				h.Becomes(status.BridgeConnecting, "not_connected")
				revision := r.SetPolicy(func(p *policy.Policy) { p.Rate = 20 * policy.Mbit })
				r.Throughout(10*time.Second, func() error { return equal("applied revision", h.Status().AppliedRevision, 1) })
				h.SetFaults(fakeswitch.Faults{})
				h.Confirms(revision)
				r.Check(equal("buckets at the new rate", h.MetersAt(20_000), 2))
				h.Settles(status.BridgeTagging)
			})
		})
	}
}

func TestObservingAddsNoQueuesAndEnforcingDoes(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		enforcing := holdingsOf(h)
		h.Confirms(r.SetMode(policy.Observe))
		h.Settles(status.BridgeObserving)
		r.Check(equal("QoS rows", len(h.Database().QoS), 0))
		h.Confirms(r.SetMode(policy.Enforce))
		h.Settles(status.BridgeTagging)
		r.Check(cmp.Or(enforcing.areOn(h), equal("queues", h.Status().Bridges[0].Uplinks[0].Queues, true)))
	})
}

func TestFirstGuestBringsTheMeterBridge(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.StartController("192.0.2.1", controller.Options{}), r.AddHost("hv1", 0)
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging)
		h.Confirms(1)
		r.Check(cmp.Or(equal("bridges", len(h.Database().Bridges), 1), equal("flows", len(holdingsOf(h)), 0)))
		h.Do("add-port br0 tap1")
		h.Settles(status.BridgeTagging)
		r.Check(equal("buckets", h.MetersAt(10_000), 1))
		h.Do("del-port br0 tap1")
		h.Settles(status.BridgeTagging)
		zones, _ := h.Zones()
		r.Check(cmp.Or(equal("flows and meters", len(holdingsOf(h)), 0), equal("zones", zones, 0)))
	})
}

func TestBridgesWithOneDatapathIDAreToldApart(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		const other = "br-with-a-long-name"
		h.Do("add-br " + other + " -- set bridge " + other + " external_ids:smallfirst=true other_config:datapath-id=00000000000000aa")
		h.Do("add-port " + other + " tap9 -- set bridge br0 other_config:datapath-id=00000000000000aa")
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging, "no_uplink")
		for _, b := range h.Status().Bridges {
			r.Check(cmp.Or(
				equal("state", b.State, status.BridgeTagging), equal("the meter bridge's name fits a device", len(b.MeterBridge+"-to") <= 15, true),
				equal("guests that "+b.Name+" has flows for", len(h.Flows(b.Name, meter.DefaultLayout().Sent())), len(b.Guests))))
		}
	})
}

func TestLeavingPutsTheHostBackAsItWas(t *testing.T) {
	for name, release := range map[string]fakeswitch.Release{"3.1": fakeswitch.Release31(), "3.5": fakeswitch.Release35()} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Prepare()
				h.Install(release)
				h.AddFlows(br0, ownFlow)
				untouched := remember(h)
				h.Connect(c.Manager)
				h.Becomes(status.BridgeTagging)
				r.Check(h.Report(1, peer))

				h.Confirms(r.SetMode(policy.Off))
				r.Check(untouched())
				h.Settles(status.BridgeOff)

				h.Confirms(r.SetMode(policy.Enforce))
				h.Do("remove bridge br0 external_ids smallfirst")
				h.Settles(controllertest.Unlisted, "no_bridge")
				h.Disconnect()
				h.Do("set bridge br0 external_ids:smallfirst=true")
				r.Check(untouched())
			})
		})
	}
}

func TestBridgeIsLeavingUntilOurFlowsHaveGone(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		h.SetFaults(fakeswitch.Faults{Unreachable: []string{br0}})
		h.Do("remove bridge br0 external_ids smallfirst")
		h.Settles(status.BridgeLeaving, "no_bridge", "stranded")

		// The next controller has only the rows to go by.
		c.Stop()
		r.StartController("192.0.2.1", controller.Options{})
		h.Settles(status.BridgeLeaving, "no_bridge", "stranded")
		h.SetFaults(fakeswitch.Faults{})
		h.Settles(controllertest.Unlisted, "no_bridge")
		r.Check(cmp.Or(equal("flows and meters", len(holdingsOf(h)), 0), equal("Controller rows", len(h.Database().Controllers), 0)))
	})
}

func TestBridgeIsLeavingUntilOurRowsHaveGone(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		observing := r.SetMode(policy.Observe)
		h.Confirms(observing)
		h.SetFaults(fakeswitch.Faults{ReadOnly: true})
		off := r.SetMode(policy.Off)
		r.Eventually(func() error { return equal("flows and meters", len(holdingsOf(h)), 0) })
		h.Becomes(status.BridgeLeaving, "ovsdb_error")
		r.Check(equal("revision, with the meter bridge still there", h.Status().AppliedRevision, observing))
		h.SetFaults(fakeswitch.Faults{})
		h.Confirms(off)
		r.Check(equal("bridges", len(h.Database().Bridges), 1))
		h.Settles(status.BridgeOff)
	})
}

// fragileConn breaks instead of confirming a bundle, once its allowance of them is used up.
type fragileConn struct {
	net.Conn
	allowance *atomic.Int64
}

func (c fragileConn) Write(message []byte) (int, error) {
	const openFlow15, bundleControl, stepAt, committed = 6, 33, 13, 5
	if message[0] == openFlow15 {
		if message[1] == bundleControl && message[stepAt] == committed {
			c.allowance.Add(-1)
		}
		if c.allowance.Load() < 0 {
			return 0, net.ErrClosed
		}
	}
	return c.Conn.Write(message)
}

func TestFlowsThatWereNeverConfirmedAreRemovedToo(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		const plenty = 100
		dial, allowance := h.Dial, new(atomic.Int64)
		allowance.Store(plenty)
		h.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			return fragileConn{conn, allowance}, err
		}
		h.Connect(c.Manager)
		h.Becomes(status.BridgeTagging)
		h.Confirms(r.SetMode(policy.Off))

		// The meter bridge confirms its flows. The bridge takes its own, and is gone.
		allowance.Store(1)
		r.SetMode(policy.Enforce)
		h.Becomes(status.BridgeConnecting, "not_connected")
		r.Check(equal("the bridge has our flows", len(h.Flows(br0, everyFlow)) > 0, true))
		off := r.SetMode(policy.Off)
		h.Becomes(status.BridgeLeaving, "stranded")
		allowance.Store(plenty)
		h.Confirms(off)
		r.Check(equal("flows and meters", len(holdingsOf(h)), 0))
	})
}

func TestDeletedBridgeTakesItsMeterBridgeAlong(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		h.Do("del-br br0")
		h.Settles(controllertest.Unlisted, "no_bridge")
		db := h.Database()
		r.Check(equal("rows", len(db.Bridges)+len(db.Ports)+len(db.QoS)+len(db.Queues)+len(db.Datapaths), 0))
	})
}

func TestZonesGetTheirTimeoutsInASecondStepAndAfterARestart(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		h.Install(fakeswitch.Release35())
		zonesAre := func(wantAll, wantWithTimeouts int) error {
			all, withTimeouts := h.Zones()
			return cmp.Or(equal("zones", all, wantAll), equal("zones with timeouts", withTimeouts, wantWithTimeouts))
		}
		h.Connect(c.Manager)
		h.Settles(status.BridgeTagging)
		r.Check(zonesAre(6, 6))
		for _, zone := range h.Database().Zones {
			r.Check(equal("limit", zone.Limit.First(), int64(meter.DefaultLayout().ZoneLimit)))
		}

		// The second step has to wait for an ovs-vswitchd that is slow to see the first.
		h.SetFaults(fakeswitch.Faults{Frozen: true})
		h.Do("add-port br0 tap3 -- set interface tap3 ofport=9")
		r.Eventually(func() error { return equal("zone rows", len(h.Database().Zones), 8) })
		revision := r.SetPolicy(func(p *policy.Policy) { p.Rate *= 2 })
		r.Throughout(3*time.Second, func() error { return equal("applied revision", h.Status().AppliedRevision, 1) })
		h.SetFaults(fakeswitch.Faults{})
		h.Confirms(revision)
		r.Check(zonesAre(8, 8))

		c.Stop()
		h.Reload()
		r.Check(zonesAre(8, 0))
		r.StartController("192.0.2.1", controller.Options{})
		h.Settles(status.BridgeTagging)
		r.Check(zonesAre(8, 8))

		h.Restart()
		h.Settles(status.BridgeTagging)
		r.Check(zonesAre(8, 8))

		h.Do("set open_vswitch . external_ids:smallfirst-zone-limits=false")
		h.Settles(status.BridgeTagging)
		for _, zone := range h.Database().Zones {
			r.Check(equal("limits that were declined", len(zone.Limit), 0))
		}
	})
}
