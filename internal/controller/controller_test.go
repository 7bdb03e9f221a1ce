package controller_test

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type rig = controllertest.Rig

var run = controllertest.Run

func equal[T comparable](what string, got, want T) error {
	return controllertest.Equal(what, got, want)
}

func TestNoBridgeIsTouchedBeforeTheFirstIntent(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		intent := r.Intent
		r.Intent = nil
		c, h := r.Prepare()
		h.Connect(c.Manager)
		time.Sleep(time.Minute)
		r.Check(cmp.Or(equal("Controller rows", len(h.Database().Controllers), 0), equal("hosts", len(c.Hosts()), 0)))
		h.Confirms(r.Apply(intent))
		h.Settles(status.BridgeTagging)
	})
}

func TestHostsAreListedUntilTheyGo(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		other := r.AddHost("hv0", 1)
		other.Connect(c.Manager)
		other.Becomes(status.BridgeTagging)
		var listed []string
		for _, host := range c.Hosts() {
			listed = append(listed, fmt.Sprint(host.Name, " ", host.Address, " ", host.OVSVersion, " ", host.Mode))
		}
		r.Check(equal("hosts", strings.Join(listed, ", "), "hv0 198.51.100.2 3.1.0 enforce, hv1 198.51.100.1 3.1.0 enforce"))

		h.Disconnect()
		r.Eventually(func() error {
			_, published := c.Published(h.Name)
			return cmp.Or(equal("hosts", len(c.Hosts()), 1), equal("published", published, false), equal("pairs", len(c.Pairs(t.Context(), h.Name)), 0))
		})
	})
}

func TestRenamedHostComesBackUnderItsNewName(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		h.Do("set open_vswitch . external_ids:system-id=hv2")
		h.Name = "hv2"
		h.Settles(status.BridgeTagging)
		r.Check(equal("hosts", len(c.Hosts()), 1))
	})
}

// placement gives hosts to its controller when the test says so.
type placement chan struct{}

func (p placement) Join(context.Context, string) <-chan struct{} { return p }

func TestFailoverChangesNothingOnTheSwitch(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		toFirst, toSecond := make(placement), make(placement)
		first := r.StartController("192.0.2.1", controller.Options{Placement: toFirst})
		h := r.AddHost("hv1", 2)
		h.Connect(first.Manager, "192.0.2.2:6640")
		h.Becomes(status.BridgeTagging)
		r.Check(h.Report(1, netip.MustParseAddr("203.0.113.1")))
		second := r.StartController("192.0.2.2", controller.Options{Placement: toSecond})
		time.Sleep(time.Second)

		changes := func() uint64 {
			return first.Stats().FlowChanges + first.Stats().MeterChanges + second.Stats().FlowChanges + second.Stats().MeterChanges
		}
		before := changes()
		isDrivenBy := func(driver, other *controllertest.Controller) {
			t.Helper()
			r.Eventually(func() error { return equal("pairs", len(driver.Pairs(t.Context(), h.Name)), 1) })
			h.Settles(status.BridgeTagging)
			_, published := other.Published(h.Name)
			r.Check(cmp.Or(equal("changes", changes(), before), equal("published by the other", published, false)))
			for _, row := range h.Database().Controllers {
				r.Check(equal("target", row.Target, "tcp:"+strings.Replace(driver.Manager, "6640", "6653", 1)))
			}
		}
		isDrivenBy(first, second)
		toSecond <- struct{}{}
		isDrivenBy(second, first)
		toFirst <- struct{}{}
		isDrivenBy(first, second)
		// The one that was robbed has queued again.
		first.Stop()
		isDrivenBy(second, first)
		h.Confirms(r.SetPolicy(func(p *policy.Policy) { p.Rate = 20 * policy.Mbit }))
		r.Check(equal("buckets at the new rate", h.MetersAt(20_000), 3))
	})
}

func TestBridgesDialTheAdvertisedAddress(t *testing.T) {
	for advertise, target := range map[string]string{
		"203.0.113.5": "203.0.113.5:6653", "203.0.113.5:7000": "203.0.113.5:7000", "2001:db8::5": "[2001:db8::5]:6653",
	} {
		t.Run(advertise, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.StartController("192.0.2.1", controller.Options{Advertise: advertise}), r.AddHost("hv1", 1)
				h.Connect(c.Manager)
				h.Becomes(status.BridgeConnecting, "not_connected")
				r.Forward(target, "192.0.2.1:6653")
				h.Becomes(status.BridgeTagging)
			})
		})
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	for _, advertise := range []string{"tcp:192.0.2.1:6653", "192.0.2.1:70000", ":6653", "a b"} {
		if _, err := controller.New(controller.Options{Layout: meter.DefaultLayout(), Advertise: advertise}); err == nil || !strings.Contains(err.Error(), "advertise") {
			t.Errorf("advertising %q gave %v", advertise, err)
		}
	}
	if _, err := controller.New(controller.Options{}); err == nil {
		t.Error("an empty layout was taken")
	}
}

func modesOfManagers(h *controllertest.Host) string {
	modes := map[string]string{}
	for _, row := range h.Database().Managers {
		modes[row.Target] = row.ConnectionMode.First()
	}
	return fmt.Sprint(modes)
}

func TestOnlyOurManagerIsTakenOutOfBand(t *testing.T) {
	for name, ours := range map[string]string{"direct": "192.0.2.1:6640", "behind NAT": "203.0.113.5:7000"} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Prepare()
				r.Forward(ours, c.Manager)
				h.Connect(ours, "203.0.113.9:6632")
				time.Sleep(time.Minute)
				h.Settles(status.BridgeTagging)
				r.Check(equal("managers", modesOfManagers(h), "map[tcp:"+ours+":out-of-band tcp:203.0.113.9:6632:]"))
			})
		})
	}
}

func TestManagerThatWeMayNotChangeIsReported(t *testing.T) {
	for name, command := range map[string]string{
		"the operator's choice": "set manager tcp:192.0.2.1:6640 connection_mode=in-band",
		"a fellow that is down": "create manager open_vswitch . manager_options target=tcp:192.0.2.2:6640",
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				_, h := r.Tagging()
				h.Do(command)
				h.Settles(status.BridgeTagging, "in_band")
				h.Do(h.Problem("in_band").Remedy)
				h.Settles(status.BridgeTagging)
			})
		})
	}
}

func TestHostThatFallsSilentOutOfBandIsRemembered(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		h.SetFaults(fakeswitch.Faults{Silent: true})
		time.Sleep(5 * time.Minute)
		r.Check(equal("hosts that were cut off", strings.Count(turnedAway(c), "hv1 cut_off"), 1))
		h.SetFaults(fakeswitch.Faults{})
		h.Becomes(status.BridgeTagging)
		r.Check(equal("turned away", turnedAway(c), ""))
	})
}

func TestDatabaseThatRefusesIsReportedAndTriedAgain(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Prepare()
		h.SetFaults(fakeswitch.Faults{ReadOnly: true})
		h.Connect(c.Manager)
		time.Sleep(30 * time.Second)
		r.Check(cmp.Or(equal("applied revision", h.Status().AppliedRevision, 0), equal("the cause is given", strings.Contains(h.Problem("ovsdb_error").Message, "not allowed"), true)))
		h.SetFaults(fakeswitch.Faults{})
		h.Confirms(1)
		h.Settles(status.BridgeTagging)
	})
}
