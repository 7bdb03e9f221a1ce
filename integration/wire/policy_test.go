//go:build integration

package wire

import (
	"net/netip"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestModesAndLeaving(t *testing.T) {
	s := scene.Cabled(t)
	before := s.Footprint()
	s.Enrol()
	s.AssertTagging(s.VM1)
	local, outbound := s.VM2.Stream(s.VM1, s.Quiet()), s.VM2.Stream(s.Far, s.Quiet())

	s.Patch(map[string]any{"mode": "observe"})
	s.AwaitState(api.BridgeObserving)
	s.AssertUntouched(s.VM1)
	bulk := s.VM1.Stream(s.Far, s.Bulk(lab.UDP, 0))
	s.AwaitPair(s.VM1, s.Far.IPv4, policy.Large)
	labtest.Delivered(t, bulk.Stop())
	s.Eventually("the uplink has no queues", func() error { return scene.Lacks(s.Footprint(), "htb") })

	s.Patch(map[string]any{"mode": "off"})
	s.AwaitFootprint(before)
	s.AwaitState(api.BridgeOff)
	s.AssertUntouched(s.VM1)

	s.Patch(map[string]any{"mode": "enforce"})
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)

	s.Unenrol()
	s.AwaitFootprint(before)
	s.AssertUntouched(s.VM1)
	labtest.Delivered(t, local.Stop())
	// Linux drops what reaches a link while its root qdisc is being replaced, and counts it.
	d := outbound.Stop()
	if dropped := s.Host.Interface("eth0").Link().Attrs().Statistics.TxDropped; d.Sent == 0 || d.Duplicates != 0 || uint64(d.Lost()) > dropped {
		t.Errorf("sent %d messages; %d arrived, and %d duplicates; the uplink's queue dropped %d", d.Sent, d.Received, d.Duplicates, dropped)
	}
}

func TestInventoryGroupsAddressesAndPinsClasses(t *testing.T) {
	s := scene.New(t)
	s.Introduce(s.VM1, s.Far, false)
	s.Introduce(s.VM1, s.Far, true)
	wait := api.Wait(30 * time.Second)
	_, err := s.API.PutVM(s.Context(), policy.VM{ID: "db", Addresses: []netip.Addr{s.Far.IPv4, s.Far.IPv6}}, wait)
	s.Check(err)
	if pairs := s.Pairs(); len(pairs) != 1 || pairs[0].Destination != "db" {
		t.Fatalf("want one pair, to db; got %+v", pairs)
	}
	s.Settle()
	s.Wire.Take()
	v4, v6 := s.Bulk(lab.UDP, 300), s.Bulk(lab.UDP, 300)
	v6.IPv6 = true
	other := s.VM1.Stream(s.Far, v6)
	labtest.Delivered(t, s.VM1.Send(s.Far, v4))
	labtest.Delivered(t, other.Wait())
	s.AssertBulk(s.Sent(s.VM1), 1.5)

	for class, dscp := range map[policy.Class]uint8{policy.Small: small, policy.Large: large} {
		_, err = s.API.PutOverride(s.Context(), policy.Override{Name: "pin", VMs: []string{"vm1"}, Pin: class}, wait)
		s.Check(err)
		s.Settle()
		s.Wire.Take()
		labtest.Delivered(t, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
		labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.TCP, 100)))
		labtest.Tagged(t, s.Sent(s.VM1), dscp)
	}
}

func TestPolicyChangesManyTimesASecond(t *testing.T) {
	s := scene.Steady(t)
	streams := []*lab.Stream{s.VM1.Stream(s.Far, s.Bulk(lab.UDP, 0)), s.VM2.Stream(s.Far, s.Quiet())}
	start := time.Now()
	const writes = 60
	for i := range writes {
		_, _, err := s.API.PatchPolicy(s.Context(), map[string]any{"burst_bytes": 20_000 + 100*i, "small_dscp": 10 + i%30, "idle_ms": 500_000 + 1000*i})
		s.Check(err)
		s.Wire.Take()
	}
	t.Logf("%d writes in %v", writes, time.Since(start))
	s.Patch(map[string]any{"burst_bytes": burst, "small_dscp": small})
	for _, stream := range streams {
		labtest.Delivered(t, stream.Stop())
	}
	s.AssertTagging(s.VM1)
}
