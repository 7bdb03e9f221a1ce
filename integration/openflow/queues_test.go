//go:build integration

package openflow

import (
	"fmt"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestControlLeavesOtherQueuesAloneAndNeverSlowsALink(t *testing.T) {
	s := scene.Cabled(t)
	for _, port := range []string{"theirs", "declined", "garbled", "fast"} {
		s.Bridge.AddUplinkTo(s.AddFabric(port), port)
	}
	s.Host.Vsctl("set", "port", "theirs", "qos=@q", "--", "--id=@q", "create", "qos", "type=linux-htb", "other_config:max-rate=5000000")
	s.Host.Vsctl("set", "interface", "declined", "external_ids:smallfirst-queues=False")
	s.Host.Run("tc", "qdisc", "add", "dev", "declined", "root", "handle", "5:", "htb")
	s.Host.Vsctl("set", "interface", "garbled", "external_ids:smallfirst-link-rate=quick")
	s.Host.Vsctl("set", "interface", "fast", "external_ids:smallfirst-link-rate=100Gbit")
	s.Host.Vsctl("set", "interface", "eth0", `external_ids:smallfirst-link-rate="2.5 Gbps"`)
	s.Host.Vsctl("add-port", "br0", "inner", "--", "set", "interface", "inner", "type=internal", "external_ids:smallfirst-role=uplink")
	theirs := s.Host.Vsctl("list", "qos", "theirs")
	s.Enrol()
	s.AwaitQueues("br0", "eth0")

	host, err := s.Status()
	s.Check(err)
	for _, want := range []string{"theirs: it has a QoS row", "declined: it is marked", "garbled: smallfirst-link-rate", "inner: packets do not wait"} {
		s.Check(scene.Contains(fmt.Sprint(host.Problems), "no queues were added to uplink "+want))
	}
	s.Check(scene.Same(s.Host.Vsctl("list", "qos", "theirs"), theirs))
	s.Check(scene.Contains(s.Host.Run("tc", "qdisc", "show", "dev", "declined"), "htb 5:"))
	// A class that had to borrow would fall short of so fast a link.
	s.Check(scene.Contains(s.Host.Run("tc", "class", "show", "dev", "eth0", "classid", "1:1"), "rate 2500Mbit ceil 2500Mbit"))
	if classes := s.Host.Run("tc", "class", "show", "dev", "fast"); classes != "" {
		s.Check(scene.Contains(classes, "ceil 100Gbit"))
	}

	s.Patch(map[string]any{"rate_percent": 1, "rate_bps": nil})
	if pair := s.Introduce(s.VM1, s.Far, false); pair.RateBps != 25*policy.Mbit {
		t.Errorf("want 1%% of the slowest uplink; got %+v", pair)
	}

	off := false
	_, err = s.API.PutOverride(s.Context(), policy.Override{Name: "mq", Hosts: []string{"hv1"}, UplinkQueues: &off})
	s.Check(err)
	s.Eventually("the root qdisc is left to the helper", func() error {
		return scene.Contains(s.Host.Vsctl("--if-exists", "list", "qos", "eth0"), "linux-noop")
	})
	s.Check(scene.Lacks(s.Host.Run("tc", "qdisc", "show", "dev", "eth0"), "htb"))
}
