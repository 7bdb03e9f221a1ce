//go:build integration

package openflow

import (
	"fmt"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestControlNeverSaysTaggingWhileABridgeFailsOpen(t *testing.T) {
	s := scene.Cabled(t)
	primary := s.Management.Start("ovs-testcontroller", "-O", "OpenFlow13", "--noflow", "--unixctl="+s.Dir("primary")+"/ctl", "ptcp:6633:"+lab.ManagementAddress)
	target := "tcp:" + lab.ManagementAddress + ":6633"
	s.Host.Vsctl("set-controller", "br0", target, "--", "set", "controller", "br0", "connection_mode=out-of-band", "max_backoff=1000")
	s.Enrol()
	s.AssertTagging(s.VM1)

	primary.Kill()
	// The flow of the controller's that has stayed behind.
	s.Bridge.AddFlows("priority=1,actions=normal")
	s.Eventually("the bridge fails open", func() error {
		s.VM1.Send(s.Far, lab.Traffic{Count: 1, DSCP: 10})
		if len(s.Sent(s.VM1).Tagged(10)) == 0 {
			return fmt.Errorf("no packet has kept its own DSCP")
		}
		return nil
	})
	host, err := s.Status()
	s.Check(err)
	s.Check(scene.Same(string(host.Bridges[0].State), string(api.BridgeFailing)))
	s.Check(scene.Contains(awaitReported(s, "fail_open", "br0").Remedy, target))

	primary.Restart()
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
	awaitHealthy(s)
}

func TestControlTagsOnTwoBridgesWithOneDatapathID(t *testing.T) {
	s := scene.Cabled(t)
	twin := *s
	twin.Bridge = s.Host.AddBridge("br1")
	twin.VM1, twin.Far = twin.Bridge.AddGuest("vm3"), twin.Bridge.AddUplink("eth1")
	twin.Wire = twin.Far.Capture()
	for _, bridge := range []string{"br0", "br1"} {
		s.Host.Vsctl("set", "bridge", bridge, "other_config:datapath-id=0000020000000001")
	}
	s.Enrol(twin.Bridge)
	s.AssertTagging(s.VM1)
	twin.AssertTagging(twin.VM1)
	awaitHealthy(s)
}

func TestControlIsLeavingWhileOpenFlowIsDown(t *testing.T) {
	s := scene.Cabled(t)
	before := s.Footprint()
	s.Enrol()
	setMode := func(mode string) {
		_, _, err := s.API.PatchPolicy(s.Context(), map[string]any{"mode": mode})
		s.Check(err)
	}
	serveWith(s, fmt.Sprintf("--advertise=%s:6654", s.Controller.Address))
	for _, leave := range []func(){func() { setMode("off") }, s.Unenrol} {
		setMode("enforce")
		s.Check(scene.Contains(awaitReported(s, "not_connected", ":6654").Remedy, "--advertise"))
		leave()
		s.Check(scene.Contains(awaitReported(s, "stranded", ":6654").Remedy, "--advertise"))
		s.AwaitState(api.BridgeLeaving)
		s.Check(scene.Contains(s.Bridge.Flows(), "cookie=0x5f5f"))
	}

	serveWith(s, "--advertise="+s.Controller.Address.String())
	s.AwaitFootprint(before)
	awaitEnded(s, "stranded", "")
	s.AwaitHost("the bridge is no longer listed", func(h api.Host) bool { return len(h.Bridges) == 0 })
	s.AssertUntouched(s.VM1)
}

func TestControlRemediesEndClashes(t *testing.T) {
	s := scene.Cabled(t)
	s.Bridge.AddFlows("table=203,actions=drop", "table=1,reg14=1,actions=drop", "table=1,ip,actions=ct(zone=60010)")
	s.Bridge.Enrol(s.Controller)
	for _, problem := range []api.HostProblem{
		awaitReported(s, "clash", "table 203"), awaitReported(s, "clash", "register 14"), awaitReported(s, "clash", "zone 60010"),
	} {
		followRemedy(s, s.Host, problem)
	}
	awaitHealthy(s)
	s.AssertTagging(s.VM1)

	// No flag makes room on these two.
	ovn, crowded := s.Host.AddBridge("br-int"), s.Host.AddBridge("crowded")
	s.Host.Vsctl("set", "open_vswitch", ".", "external_ids:ovn-remote=unix\\:southbound.sock")
	for register := range 16 {
		crowded.AddFlows(fmt.Sprintf("table=1,reg%d=1,actions=drop", register))
	}
	for bridge, says := range map[*lab.Bridge]string{ovn: "belongs to OVN", crowded: "no register range is free"} {
		guest, flows := bridge.AddGuest("vm-"+bridge.Name), bridge.Flows()
		bridge.Enrol(s.Controller)
		problem := awaitReported(s, "clash", says)
		s.Check(scene.Same(bridge.Flows()+s.Host.Vsctl("list-ports", bridge.Name), flows+guest.Port))
		followRemedy(s, s.Host, problem)
		awaitHealthy(s)
	}
}

func TestControlRemediesMakeRoomInTableZero(t *testing.T) {
	s := scene.Cabled(t)
	s.Expect("OFPFMFC_TABLE_FULL", "OFPBFC_MSG_FAILED")
	s.Host.Vsctl("set", "bridge", "br0", "flow_tables:0=@table", "--", "--id=@table", "create", "flow_table", "flow_limit=2", "overflow_policy=refuse")
	s.Bridge.Enrol(s.Controller)
	problem := awaitReported(s, "table_full", "table 0")
	s.AwaitState(api.BridgeFailing)
	s.AssertUntouched(s.VM1)
	followRemedy(s, s.Host, problem)
	awaitHealthy(s)
	s.AssertTagging(s.VM1)

	for _, c := range []struct {
		code, match string
		state       api.BridgeState
	}{{"outranked", "ip,in_port=1", api.BridgeFailing}, {"clash", "ct_state=+trk+inv", api.BridgeRefused}} {
		s.Bridge.AddFlows("priority=65535," + c.match + ",actions=normal")
		s.Check(scene.Contains(awaitReported(s, c.code, "priority").Remedy, "priority 65533 or lower"))
		s.AwaitState(c.state)
		s.AssertUntouched(s.VM1)
		s.Bridge.AddFlows("priority=65533," + c.match + ",actions=normal")
		s.Host.Ofctl("--strict", "del-flows", "br0", "priority=65535,"+c.match)
		awaitHealthy(s)
		s.AssertTagging(s.VM1)
	}
}

func TestControlKeepsOffAHostWithHardwareOffload(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.Vsctl("set", "open_vswitch", ".", "other_config:hw-offload=true")
	before := s.Footprint()
	s.Bridge.Enrol(s.Controller)
	s.AwaitState(api.BridgeRefused)
	s.Check(scene.Same(s.Footprint(), before))
	s.Check(scene.Lacks(s.Host.Vswitchd.Log(), "br0<->tcp"))
	mend(s, "hw_offload", "br0")
	awaitHealthy(s)
	s.AssertTagging(s.VM1)

	background := s.VM2.Stream(s.Far, s.Quiet())
	s.Host.Vsctl("set", "open_vswitch", ".", "other_config:hw-offload=true")
	awaitReported(s, "hw_offload", "br0")
	s.AwaitFootprint(before)
	s.AwaitState(api.BridgeRefused)
	labtest.Delivered(t, background.Stop())
}

func TestControlRemedyReachesBehindTwoVLANTags(t *testing.T) {
	s := scene.New(t)
	// As the limit changes, Open vSwitch fails to update a flow that it cached under the old one.
	s.Expect("failed to put[modify]")
	frame := s.Packet(s.VM1).Behind(layers.EthernetTypeDot1Q,
		&layers.Dot1Q{VLANIdentifier: 5, Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{VLANIdentifier: 6, Type: layers.EthernetTypeIPv4}).UDP(7, 7, 1400)
	blast := func() lab.Packets { return s.Blast(s.VM1, 5*s.Rate, 200, func(int) []byte { return frame }) }
	labtest.Tagged(t, blast(), small)
	followRemedy(s, s.Host, awaitReported(s, "unparsed_frames", "vm1"))
	s.Settle()
	if len(blast().Tagged(large)) == 0 {
		t.Error("the frames still keep the guest's own DSCP")
	}
	awaitEnded(s, "unparsed_frames", "vm1")
}
