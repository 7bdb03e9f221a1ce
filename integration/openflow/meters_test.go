//go:build integration

package openflow

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestPolicyReachesTheMetersAndTheWire(t *testing.T) {
	s := scene.New(t)
	s.Patch(map[string]any{"idle_ms": 600_000})
	pair := s.Introduce(s.VM1, s.Far, false)
	within := s.Bulk(lab.UDP, 200)

	s.Controller.Call(http.MethodPatch, "/v1/policy?wait=30s", `{"rate_bps": 200000000, "burst_bytes": 500000, "small_dscp": 34}`)
	s.Check(scene.Contains(meterOf(s, pair), "rate=200000 burst_size=4000"))
	s.Settle()
	s.Wire.Take()
	labtest.Delivered(t, s.VM1.Send(s.Far, within))
	labtest.Tagged(t, s.Sent(s.VM1), 34)

	status, answer, err := s.Controller.Request(http.MethodPatch, "/v1/policy", `{"rate_bps": 500000, "burst_bytes": 1}`)
	if err != nil || status != http.StatusBadRequest || !strings.Contains(answer, "burst_bytes") {
		t.Errorf("a bad burst got %d, %s, %v", status, answer, err)
	}
	s.Check(scene.Contains(meterOf(s, pair), "rate=200000 burst_size=4000"))

	s.Controller.Call(http.MethodPatch, "/v1/policy", `{"rate_bps": 500000, "burst_bytes": 30000, "small_dscp": 46}`)
	s.RestartController()
	s.Check(scene.Contains(meterOf(s, pair), "rate=500 burst_size=240"))
	s.Rate = 500 * policy.Kbit
	labtest.Delivered(t, s.VM1.Send(s.Far, within))
	s.AssertBulk(s.Sent(s.VM1), 1.5)
}

func TestControlRateInPercentReachesTheMeter(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.Vsctl("set", "interface", "eth0", "external_ids:smallfirst-link-rate=2.5Gbit")
	s.Enrol()
	s.Patch(map[string]any{"rate_percent": 1, "rate_bps": nil})
	s.Check(scene.Contains(meterOf(s, s.Introduce(s.VM1, s.Far, false)), "rate=25000 "))
}

func TestControlIdlePairLeavesNoFlowOrMeter(t *testing.T) {
	s := scene.New(t)
	s.Patch(map[string]any{"idle_ms": 2000})
	traffic := s.VM1.Stream(s.Far, s.Quiet())
	pair := s.AwaitPair(s.VM1, s.Far.IPv4, policy.Small)
	meter := fmt.Sprintf("meter=%d ", pair.MeterID)
	s.Eventually("the pair is on the switch", func() error { return scene.Contains(meterBridge(s).Meters(), meter) })
	s.Check(scene.Contains(s.Bridge.Flows(), pair.Cookie))

	s.Sleep(3500 * time.Millisecond)
	if now := s.AwaitPair(s.VM1, s.Far.IPv4, ""); now.MeterID != pair.MeterID {
		t.Errorf("a pair in use was removed: %+v became %+v", pair, now)
	}
	labtest.Delivered(t, traffic.Stop())
	took := s.Eventually("the pair is gone", func() error { return scene.Lacks(meterBridge(s).Meters(), meter) })
	t.Logf("removed %v after its last packet, with an idle time of 2s", took)
	s.Check(scene.Lacks(holdings(s), pair.Cookie))
	s.AssertTagging(s.VM1)
}

func TestControlReportsOfNewDestinationsAreRationed(t *testing.T) {
	s := scene.New(t, "--max-pairs-per-source", "64")
	start := time.Now()
	s.Blast(s.VM1, 8*s.Rate, 3000, func(i int) []byte {
		return s.Packet(s.VM1).To(fmt.Sprintf("2001:db8:bad::%x", 1+i)).UDP(7, 7, 1400)
	})
	// Two guests, each with 200 reports and 10 reminders a second.
	if events, most := s.Metric("events"), 2*(34+210*time.Since(start).Seconds()); events > most || events == 0 {
		t.Errorf("the controller got %.0f packet-ins; want at most %.0f", events, most)
	}
}
