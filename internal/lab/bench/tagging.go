package bench

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// A tagging is how hosts mark their guests' packets. The zero value is not at all.
type tagging struct {
	// oracle fixes each guest's class in advance, and meters nothing.
	oracle bool
	// rate and burst, when set, enrol the hosts in smallfirst with these thresholds.
	rate  policy.Rate
	burst policy.Size
}

// The names of arms that several benchmarks have.
const (
	armUntagged   = "no tagging"
	armSmallfirst = "smallfirst"
	armOracle     = "oracle"
	armIdle       = "idle link"
)

func defaultTagging() tagging {
	return tagging{rate: policy.Default().Rate, burst: policy.Default().Burst}
}

func (g tagging) enrolled() bool { return g.rate != 0 }

const oracleCookie = "0x0c"

// use changes the tagging as an operator would, and waits until the hosts follow.
func (t *testbed) use(next tagging) {
	previous := t.tagging
	t.tagging = next
	if next == previous {
		return
	}
	if next.enrolled() {
		t.setThresholds(next)
	}
	for _, bridge := range t.hosts {
		if previous.oracle {
			bridge.Host.Ofctl("del-flows", bridge.Name, "cookie="+oracleCookie+"/-1")
		}
		switch {
		case next.enrolled() && !previous.enrolled():
			bridge.Enrol(t.controller)
		case previous.enrolled() && !next.enrolled():
			bridge.Unenrol()
		}
	}
	for _, bridge := range t.hosts {
		if next.enrolled() {
			t.Eventually(bridge.Host.Name+" to tag", func() error { return t.tags(bridge, status.EngineOpenFlow) })
		} else {
			t.Eventually(bridge.Host.Name+" to be a bare bridge", func() error { return bare(bridge) })
		}
	}
	if next.oracle {
		for _, guest := range t.smallGuests {
			guest.Bridge.AddFlows(fmt.Sprintf("cookie=%s,priority=1,ip,in_port=%s,actions=set_field:%d->ip_dscp,NORMAL",
				oracleCookie, guest.Port, policy.Default().SmallDSCP))
		}
	}
}

func (t *testbed) setThresholds(g tagging) {
	_, _, err := t.api.PatchPolicy(t.Context(), map[string]any{"rate_bps": g.rate, "burst_bytes": g.burst}, api.Wait(lab.Patience/2))
	t.Check(err)
}

func (t *testbed) tags(bridge *lab.Bridge, engine string) error {
	host, err := t.api.Host(t.Context(), bridge.Host.Name)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(host.Bridges, func(b api.Bridge) bool {
		return b.Name == bridge.Name && b.Engine == engine && b.State == api.BridgeTagging && len(b.Uplinks) > 0
	}) {
		return fmt.Errorf("its status is %+v", host)
	}
	return nil
}

// bare checks that nothing of smallfirst's is left to help or to slow another arm.
func bare(bridge *lab.Bridge) error {
	if flows := bridge.Flows(); strings.Contains(flows, "\n") {
		return fmt.Errorf("it has these flows:\n%s", flows)
	}
	if bridge.Host.Vsctl("--bare", "list", "controller") != "" {
		return errors.New("it still has a controller")
	}
	return nil
}
