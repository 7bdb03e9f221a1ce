//go:build integration

package wire

import (
	"fmt"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

func TestCongestedUplinkServesSmallFirst(t *testing.T) {
	s := scene.Cabled(t)
	link := 2 * s.Rate
	s.Host.Vsctl("set", "interface", "eth0", "external_ids:smallfirst-link-rate="+link.String())
	s.Enrol()
	s.AwaitQueues("br0", "eth0")
	if !s.Kernel() {
		s.Check(s.Host.Do(func() error { return txqueue.InstallFilter("eth0", small) }))
	}
	s.Introduce(s.VM1, s.Far, false)
	s.Introduce(s.VM2, s.Far, false)
	before := s.QueuedPackets("br0", "eth0")
	s.Wire.Take()

	bulk := s.VM1.Stream(s.Far, s.Bulk(lab.UDP, 0))
	s.Eventually("bulk is waiting in the uplink", func() error {
		return scene.Lacks(s.Host.Run("tc", "-s", "class", "show", "dev", "eth0", "classid", "1:1"), "backlog 0b 0p")
	})
	traffic := s.Quiet()
	traffic.Count = 100
	labtest.Delivered(t, s.VM2.Send(s.Far, traffic))
	labtest.Delivered(t, bulk.Stop())

	packets, after := s.Wire.Take(), s.QueuedPackets("br0", "eth0")
	labtest.Tagged(t, packets.From(s.VM2), small)
	if got, want := after["1"]-before["1"], len(packets.Tagged(small)); got != want {
		t.Errorf("the first class counted %d packets, and %d were small", got, want)
	}
	if got, want := after["0"]-before["0"], len(packets.From(s.VM1).Tagged(large)); got < want || want == 0 {
		t.Errorf("the second class counted %d packets, and %d were large", got, want)
	}
	s.Check(scene.Contains(s.Host.Run("tc", "class", "show", "dev", "eth0", "classid", "1:2"), "prio 0"))
	s.Check(scene.Contains(s.Host.Run("tc", "class", "show", "dev", "eth0", "classid", "1:1"), "prio 1"))
}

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
