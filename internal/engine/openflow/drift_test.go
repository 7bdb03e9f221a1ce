package openflow_test

import (
	"cmp"
	"fmt"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

func deleteOurFlows(h *host) { h.DeleteFlows(br0, h.Flows(br0, meter.DefaultLayout().Ours())...) }

func TestDriftIsRepaired(t *testing.T) {
	layout := meter.DefaultLayout()
	for name, tamper := range map[string]func(*host){
		"all flows deleted": deleteOurFlows,
		"one flow deleted":  func(h *host) { h.DeleteFlows(br0, h.Flows(br0, layout.Sent())[0]) },
		"one flow edited": func(h *host) {
			f := h.Flows(br0, layout.Sent())[0]
			f.Do = ofctl.Instructions{}
			h.AddFlows(br0, f)
		},
		"meter bridge's flows deleted": func(h *host) { h.DeleteFlows(meterBridge, h.Flows(meterBridge, everyFlow)...) },
		"flow added to meter bridge":   func(h *host) { h.AddFlows(meterBridge, ownFlow) },
		"meter deleted": func(h *host) {
			h.ChangeMeters(meterBridge, ofctl.MeterChanges{Delete: []uint32{layout.FirstMeter + 8}})
		},
		"meter edited": func(h *host) {
			h.ChangeMeters(meterBridge, ofctl.MeterChanges{Modify: []ofctl.Meter{{ID: layout.FirstMeter + 8, Rate: 1, Burst: 1}}})
		},
		"reload":                 func(h *host) { h.Reload() },
		"meter bridge deleted":   func(h *host) { h.Do("del-br sf-br0") },
		"meter bridge opened":    func(h *host) { h.Do("set bridge sf-br0 fail_mode=standalone") },
		"patch port deleted":     func(h *host) { h.Do("del-port br0 sf-br0-to") },
		"Controller row deleted": func(h *host) { h.Do("clear bridge br0 controller -- clear bridge sf-br0 controller") },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Prepare()
				h.AddFlows(br0, ownFlow)
				h.Connect(c.Manager)
				h.Becomes(status.BridgeTagging)
				whole := holdingsOf(h)
				tamper(h)
				// A survey reads everything within 7 s, and the next check starts it.
				time.Sleep(9 * time.Second)
				r.Check(cmp.Or(whole.areOn(h), h.Is(status.BridgeTagging), equal("Controller rows", len(h.Database().Controllers), 2)))
				h.Settles(status.BridgeTagging)
			})
		})
	}
}

func TestMeterThatTakesAnIDOfOursIsReplaced(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		_, h := r.Tagging()
		const thirdGuestsBucket = 3 * 8
		h.ChangeMeters(meterBridge, ofctl.MeterChanges{Add: []ofctl.Meter{{ID: meter.DefaultLayout().FirstMeter + thirdGuestsBucket, Rate: 1, Burst: 1}}})
		h.Do("add-port br0 tap3")
		r.Throughout(time.Second, func() error { return cmp.Or(equal("buckets", h.MetersAt(10_000), 3), h.Is(status.BridgeTagging)) })
	})
}

func TestFightSlowsRepairsAndTheBridgeIsFailingMeanwhile(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		whole := holdingsOf(h)
		repair := func() time.Duration {
			start, before := time.Now(), c.Stats().Repairs
			r.Eventually(func() error { return equal("repairs", c.Stats().Repairs, before+1) })
			r.Check(whole.areOn(h))
			return time.Since(start)
		}
		var first time.Duration
		for range 4 {
			deleteOurFlows(h)
			first = cmp.Or(first, repair())
		}
		r.Check(h.Is(status.BridgeTagging, "fight"))
		deleteOurFlows(h)
		repair()

		deleteOurFlows(h)
		time.Sleep(first + time.Second)
		r.Throughout(4*time.Second, func() error {
			return cmp.Or(equal("flows", len(h.Flows(br0, everyFlow)), 0), h.Is(status.BridgeFailing, "fight"))
		})

		// The remedy is to stop.
		repair()
		r.Check(h.Is(status.BridgeTagging, "fight"))
		h.Settles(status.BridgeTagging)
	})
}

func TestRepairsThatFollowVMsStartingAreNoFight(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		for vm := range uint64(7) {
			h.Do(fmt.Sprint("add-port br0 vnet", vm))
			h.Becomes(status.BridgeTagging)
			deleteOurFlows(h)
			r.Throughout(2500*time.Millisecond, func() error { return h.Is(status.BridgeTagging) })
			r.Check(equal("repairs, one check later", c.Stats().Repairs, vm+1))
		}
	})
}

func TestSilentHostIsDroppedAndTakenBackUnchanged(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		h.Settles(status.BridgeTagging)
		changes := c.Stats().FlowChanges
		h.SetFaults(fakeswitch.Faults{Silent: true})
		r.Eventually(func() error { return equal("hosts", len(c.Hosts()), 0) })
		h.SetFaults(fakeswitch.Faults{})
		h.Settles(status.BridgeTagging)
		r.Check(equal("flow changes", c.Stats().FlowChanges, changes))
	})
}
