//go:build integration

package openflow

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestControlRemediesLeadFromNothingToTagging(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.SetManager(s.Controller)
	mend(s, "no_bridge", "")
	awaitReported(s, "unmarked_nic", "eth0")
	mend(s, "no_uplink", "br0")
	awaitHealthy(s)

	s.Host.Vsctl("set", "bridge", "br0", "external_ids:smallfirst=ture")
	mend(s, "bad_setting", `"ture"`)
	s.Host.Vsctl("set", "interface", "vm1", "external_ids:smallfirst-role=gust")
	mend(s, "bad_setting", `"gust"`)
	awaitHealthy(s)
	s.AwaitGuest("vm1")
	s.AssertTagging(s.VM1)

	// Neither the bridge nor its uplink can be guessed here.
	other := s.Host.AddBridge("br1")
	other.AddUplink("wan")
	s.Unenrol()
	mend(s, "no_bridge", "", "BRIDGE", "br1")
	mend(s, "no_uplink", "br1", "IFACE", "wan")
	awaitHealthy(s)

	s.Host.Vsctl("del-manager")
	s.Check(scene.Contains(awaitReported(s, "offline", "").Remedy, "ovs-vsctl list manager"))
	s.Host.SetManager(s.Controller)
	awaitHealthy(s)
}

// addFirewalledGuest attaches a VM as Proxmox does: by a Linux bridge, to an internal port.
func addFirewalledGuest(s *scene.Scene) *lab.Guest {
	guest := s.Bridge.AddGuest("tap100i0")
	s.Host.Vsctl("del-port", guest.Port, "--", "add-port", "br0", "fwln100o0", "--", "set", "interface", "fwln100o0", "type=internal")
	s.Host.Run("ip", "link", "add", "fwbr100i0", "up", "type", "bridge", "mcast_snooping", "0")
	for _, port := range []string{guest.Port, "fwln100o0"} {
		s.Host.Run("ip", "link", "set", port, "up", "master", "fwbr100i0")
	}
	guest.Port = "fwln100o0"
	return guest
}

func TestControlListsEveryPortAndMendsItsRole(t *testing.T) {
	s := scene.Cabled(t)
	firewalled, secondNIC := addFirewalledGuest(s), s.Bridge.AddGuest("eth1")
	s.Bridge.AddGuest("labelled", lab.ExternalID("vm-id", "web"))
	s.Host.AddBridge("br1")
	s.Host.Vsctl(strings.Fields(`add-port br0 storage -- set interface storage type=internal
		-- add-port br0 vx0 -- set interface vx0 type=vxlan options:remote_ip=192.0.2.2 options:tos=inherit
		-- add-port br0 to-br1 -- set interface to-br1 type=patch options:peer=to-br0 external_ids:smallfirst-role=guest
		-- add-port br1 to-br0 -- set interface to-br0 type=patch options:peer=to-br1
		-- add-port br0 absent`)...)
	s.Enrol()

	s.AssertUntouched(firewalled)
	mend(s, "ignored_vm", "fwln100o0")
	s.AwaitGuest(firewalled.Port)
	s.AssertTagging(firewalled)
	mend(s, "unmarked_nic", "eth1")
	s.AwaitGuest("vm1")
	s.AssertUntouched(secondNIC)
	mend(s, "bad_setting", "to-br1 is a patch port")

	want := map[string]string{
		"br0": "ignore: it is the bridge's own", "storage": "ignore: it is an internal port", "vx0": "ignore: it is a tunnel",
		"to-br1": "ignore: it is marked", "eth0": "uplink: it is marked", "eth1": "uplink: it is marked", "fwln100o0": "guest: it is marked",
		"vm1": "guest: it has no role", "vm2": "guest: it has no role", "labelled": "guest: the hypervisor", "absent": "guest: it is not part of the switch",
	}
	names := append(strings.Fields(s.Host.Vsctl("list-ports", "br0")), "br0")
	slices.Sort(names)
	var listed []string
	for _, port := range awaitHealthy(s).Bridges[0].Ports {
		expected, theirs := want[port.Name]
		if listed = append(listed, port.Name); !theirs {
			expected = "ignore: it is smallfirst's own"
		}
		s.Checkf(scene.Contains(port.Role+": "+port.Reason, expected), "port %s", port.Name)
	}
	s.Check(scene.Same(fmt.Sprint(listed), fmt.Sprint(names)))
}

func awaitQueued(s *scene.Scene, uplink string, queued bool) {
	s.AwaitHost(fmt.Sprintf("queues is %t for %s", queued, uplink), func(h api.Host) bool {
		return len(h.Bridges) > 0 && slices.ContainsFunc(h.Bridges[0].Uplinks, func(u api.Uplink) bool { return u.Name == uplink && u.Queues == queued })
	})
}

func TestControlRemediesGiveUplinksTheirQueues(t *testing.T) {
	s := scene.Cabled(t)
	// Open vSwitch that ovs-ctl did not start leaves these empty.
	s.Host.Vsctl("clear", "open_vswitch", ".", "ovs_version", "db_version")
	for _, port := range []string{"theirs", "garbled"} {
		s.Bridge.AddUplink(port)
	}
	s.Host.Run("ip", "link", "add", "unknown", "up", "type", "bridge")
	s.Host.Vsctl(strings.Fields(`set port theirs qos=@qos -- --id=@qos create qos type=linux-htb queues:1=@queue
		-- --id=@queue create queue other_config:max-rate=5000000
		-- set interface garbled external_ids:smallfirst-link-rate=quick
		-- add-port br0 unknown -- set interface unknown external_ids:smallfirst-role=uplink
		-- add-port br0 inner -- set interface inner type=internal external_ids:smallfirst-role=uplink`)...)
	s.Enrol()
	mend(s, "queue_number", "theirs")
	mend(s, "no_queues", "uplink inner")
	for _, uplink := range []string{"theirs", "garbled", "unknown"} {
		mend(s, "no_queues", "uplink "+uplink, "RATE", "1Gbit")
		awaitQueued(s, uplink, true)
		s.AwaitQueues("br0", uplink)
	}
	awaitHealthy(s)

	s.Host.Run("tc", "qdisc", "replace", "dev", "eth0", "root", "handle", "7:", "pfifo")
	awaitQueued(s, "eth0", false)
	mend(s, "queues_missing", "eth0")
	awaitQueued(s, "eth0", true)
	s.AssertTagging(s.VM1)
	if queued := s.QueuedPackets("br0", "eth0"); len(queued) != 2 || queued["0"]+queued["1"] == 0 {
		t.Errorf("the new queues have sent %v", queued)
	}

	s.Host.Vsctl("set", "interface", "eth0", "external_ids:smallfirst-link-rate=100Gbit")
	if s.OVS == ovs.Debian13 {
		s.Eventually("the queues are as fast as the link", func() error {
			return scene.Contains(s.Host.Run("tc", "class", "show", "dev", "eth0"), "ceil 100Gbit")
		})
	} else {
		mend(s, "no_queues", "before 3.2")
		s.Eventually("nothing slows the link", func() error { return scene.Lacks(s.Host.Run("tc", "qdisc", "show", "dev", "eth0"), "htb") })
	}
	awaitHealthy(s)
}
