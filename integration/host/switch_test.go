//go:build integration

package host

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

// hypervisor has a bridge with one guest and a 100 Mbit/s uplink, eth0.
type hypervisor struct {
	*machine
	host   *lab.Host
	bridge *lab.Bridge
	guest  *lab.Guest
	far    *lab.Endpoint
}

func newHypervisor(t *testing.T) hypervisor {
	l := labtest.New(t)
	host := l.AddHost("hv1")
	bridge := host.AddBridge("br0")
	return hypervisor{
		machineIn(t, l, host.Namespace, host.RunDir), host, bridge,
		bridge.AddGuest("vm1"), bridge.AddUplink("eth0", lab.ExternalID("smallfirst-link-rate", "100Mbit")),
	}
}

const ourLeaves = `qdisc \w+ 5f1\w: parent 1:[12] `

func TestBeneathTheControllersQueues(t *testing.T) {
	h := newHypervisor(t)
	leaves := h.shows("tc qdisc show dev eth0", ourLeaves, 2)
	smallGetsItsClass := func() {
		h.lab.Eventually("small packets in the small class", func() error {
			before := h.sent("eth0", "1:2")
			labtest.Delivered(t, h.guest.Send(h.far, lab.Traffic{Count: 10}))
			if got := h.sent("eth0", "1:2") - before; got < 10 {
				return fmt.Errorf("%d of 10 were", got)
			}
			return nil
		})
	}

	t.Log("the helper comes first")
	daemon := h.daemon("--uplink eth0")
	h.lab.Eventually("the first pass", func() error { return h.metricsHave(`smallfirst_host_settings{state="ok"}`) })
	h.wantShown("tc qdisc show dev eth0", `qdisc noqueue`, 1)
	controller := h.lab.AddController()
	h.bridge.Enrol(controller)
	h.lab.Eventually("our leaves", leaves)
	smallGetsItsClass()

	t.Log("the helper follows the DSCP")
	controller.Call("PATCH", "/v1/policy", `{"small_dscp": 34}`)
	h.lab.Eventually("the new filter", h.shows("tc filter show dev eth0", `match 00880000/00fc0000`, 2))
	smallGetsItsClass()

	t.Log("Open vSwitch restarts")
	h.host.OVSDB.Restart()
	h.host.Vswitchd.Restart()
	h.lab.Eventually("our leaves", leaves)
	h.lab.Eventually("no drift", h.inPlace)

	t.Log("the controller comes first, and the helper finds the uplink by itself")
	h.lab.Check(daemon.Stop())
	h.helper("restore")
	before := h.queues("eth0")
	if strings.Contains(before, "5f1") || strings.Contains(before, "u32") || !strings.Contains(before, "class htb 1:2") {
		t.Fatalf("restore should leave the controller's classes and nothing of ours:\n%s", before)
	}
	h.helper("apply").want(t, "small queue", setting.Applied)
	smallGetsItsClass()
	labtest.Delivered(t, h.guest.Send(h.far, lab.Traffic{Protocol: lab.TCP, Size: 60_000, Count: 10}))
	h.helper("status")
	h.helper("restore")
	h.wantSame("restore left a difference", before, h.queues("eth0"))

	t.Log("with the controller's queues off the helper owns the root, and gives it back")
	h.daemon("")
	controller.Call("PUT", "/v1/overrides/no-queues", `{"hosts": ["hv1"], "uplink_queues": false}`)
	h.lab.Eventually("our root", h.shows("tc qdisc show dev eth0", `parent 5f20:`, 2))
	controller.Call("PUT", "/v1/overrides/no-queues", `{"hosts": ["hv1"], "uplink_queues": true}`)
	h.lab.Eventually("our leaves", leaves)
	h.bridge.Unenrol()
	h.lab.Eventually("no queue", h.shows("tc qdisc show dev eth0", `qdisc noqueue`, 1))
}

func TestSomeoneElsesQoSRowIsLeftAlone(t *testing.T) {
	h := newHypervisor(t)
	h.host.Vsctl(strings.Fields("set port eth0 qos=@qos -- --id=@qos create qos type=linux-htb queues:0=@q queues:1=@q -- --id=@q create queue other_config:priority=1")...)
	before := h.queues("eth0")
	h.helper("apply --uplink eth0").want(t, "root queue", setting.Unavailable)
	h.wantSame("apply changed it", before, h.queues("eth0"))
}

func TestZonesAreLimited(t *testing.T) {
	h := newHypervisor(t)
	const limits = "ovs-appctl dpctl/ct-get-limits"
	h.host.Appctl("dpctl/ct-set-limits", "zone=7,limit=70", "zone=60001,limit=11")
	h.host.Vsctl("set", "bridge", "br0", "external_ids:smallfirst=yes",
		"external_ids:smallfirst-zones=60000-60002", "external_ids:smallfirst-zone-limit=5")
	daemon := h.daemon("")
	h.lab.Eventually("three limits", h.shows(limits, `zone=6000\d,limit=5,`, 3))

	h.bridge.AddFlows("priority=10,udp,actions=ct(commit,zone=60000),NORMAL")
	for port := range uint16(8) {
		h.guest.Send(h.far, lab.Traffic{Count: 1, Port: 5000 + port, Linger: time.Millisecond})
	}
	h.lab.Eventually("the limit to hold", h.shows("ovs-appctl dpctl/dump-conntrack zone=60000", `udp,`, 5))
	h.lab.Eventually("the table in the metrics", func() error { return h.metricsHave(`smallfirst_host_conntrack_limit{`) })

	h.host.Vsctl("set", "bridge", "br0", "external_ids:smallfirst-zones=60000-60001")
	h.lab.Eventually("two limits", h.shows(limits, `zone=6000\d,limit=5,`, 2))

	h.host.Vsctl("set", "open_vswitch", ".", "external_ids:smallfirst-zone-limits=false")
	h.lab.Eventually("none of our limits", h.shows(limits, `limit=5,`, 0))
	h.wantShown(limits, `zone=(7,limit=70|60001,limit=11),`, 2)
	h.host.Vsctl("remove", "open_vswitch", ".", "external_ids", "smallfirst-zone-limits")
	h.lab.Eventually("two limits again", h.shows(limits, `zone=6000\d,limit=5,`, 2))
	h.lab.Check(daemon.Stop())
	h.helper("restore")
	h.wantShown(limits, `zone=(7,limit=70|60001,limit=11),`, 2)
	h.wantShown(limits, `zone=`, 2)
}

func TestLossOfOVSDBIsReported(t *testing.T) {
	h := newHypervisor(t)
	h.host.Vsctl(strings.Fields("set bridge br0 external_ids:smallfirst=on -- set port eth0 external_ids:smallfirst-role=uplink qos=@q -- --id=@q create qos type=linux-noop")...)
	daemon := h.daemon("")
	queued := h.shows("tc qdisc show dev eth0", `parent 5f20:`, 2)
	h.lab.Eventually("our root", queued)

	h.host.OVSDB.Kill()
	h.lab.Eventually("the loss", func() error { return h.metricsHave("smallfirst_host_ovsdb_connected 0") })
	found, code := h.try("status")
	if found.want(t, "database", setting.Failed); code != 1 {
		t.Errorf("status exited with %d", code)
	}
	h.lab.Check(queued())

	h.host.OVSDB.Restart()
	h.lab.Eventually("the return", func() error { return h.metricsHave("smallfirst_host_ovsdb_connected 1") })
	h.lab.Eventually("no drift", h.inPlace)
	h.wantShown("cat "+daemon.LogPath, "connected to OVSDB again", 1)
}

func TestFillingConntrackTableIsReported(t *testing.T) {
	h := newHypervisor(t)
	h.host.Vsctl("set", "bridge", "br0", "external_ids:smallfirst=true")
	h.host.Appctl("dpctl/ct-set-maxconns", "10")
	h.bridge.AddFlows("priority=10,udp,actions=ct(commit),NORMAL")
	for port := range uint16(9) {
		h.guest.Send(h.far, lab.Traffic{Count: 1, Port: 5000 + port})
	}
	daemon := h.daemon("")
	h.lab.Eventually("the warning", h.shows("cat "+daemon.LogPath, `conntrack table is filling.*9 of 10`, 1))
}
