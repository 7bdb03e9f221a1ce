//go:build integration

package openflow

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// reaches tells whether UDP to a port gets through.
func reaches(s *scene.Scene, from *lab.Endpoint, to lab.Addressed, port uint16) bool {
	return from.Send(to, lab.Traffic{Port: port, Count: 3, Linger: time.Second}).Received > 0
}

func TestFirewallNATAndMetersKeepTheirVerdicts(t *testing.T) {
	s := scene.Cabled(t)
	public := netip.MustParseAddr("198.18.9.9")
	s.Far.NIC.AddNeighbour(public, s.VM2.MAC)
	s.Host.Ofctl("add-meter", "br0", "meter=1,pktps,burst,band=type=drop,rate=1,burst_size=2")
	s.Bridge.AddFlows(
		"table=0,priority=10,ip,ct_state=-trk,actions=ct(zone=5,nat,table=1)",
		// Were our conntrack state to reach them, this flow would drop the packet.
		"table=0,priority=9,ip,actions=drop",
		"table=1,priority=9,udp,tp_dst=666,actions=drop",
		"table=1,priority=9,udp,tp_dst=777,actions=meter:1,normal",
		"table=1,priority=8,ip,ct_state=+trk+est,actions=write_actions(normal)",
		"table=1,priority=7,ip,in_port=2,ct_state=+trk+new,actions=ct(commit,zone=5,nat(src="+public.String()+")),normal",
		"table=1,priority=6,ip,in_port=1,ct_state=+trk+new,actions=ct(commit,zone=5),normal",
		"table=1,priority=5,tcp,tp_dst=22,ct_state=+trk+new,actions=ct(commit,zone=5),normal",
	)
	verdicts := func() string {
		s.Settle()
		labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.TCP, 200)))
		labtest.Delivered(t, s.VM2.Send(s.Far, s.Bulk(lab.TCP, 200)))
		labtest.Delivered(t, s.Far.Send(s.VM1, lab.Traffic{Protocol: lab.TCP, Port: 22, Count: 5}))
		labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Size: 4000, Count: 3, Interval: 20 * time.Millisecond}))
		metered := s.VM1.Send(s.Far, lab.Traffic{Port: 777, Count: 30, Linger: time.Second})
		return fmt.Sprint(reaches(s, s.VM1.Endpoint, s.Far, 53), reaches(s, s.VM1.Endpoint, s.Far, 666), reaches(s, s.Far, s.VM1, 53), metered.Received > 0, metered.Lost() > 0)
	}
	const want = "true false false true true"
	s.Check(scene.Same(verdicts(), want))
	flows, meter, before := theirFlows(s), s.Host.Ofctl("dump-meters", "br0", "meter=1"), s.Footprint()

	s.Enrol()
	s.Wire.Take()
	s.Check(scene.Same(verdicts(), want))
	translated := s.Wire.Take().Where(func(p lab.Packet) bool { return p.Source == public })
	s.AssertBulk(translated, 2.5)
	s.AssertTagging(s.VM1)
	s.Check(scene.Same(theirFlows(s), flows))
	s.Check(scene.Same(s.Host.Ofctl("dump-meters", "br0", "meter=1"), meter))

	s.Unenrol()
	s.AwaitFootprint(before)
}

// ovs-testcontroller is not packaged with the switch, so the primary controller here
// is a listener that never answers, on a bridge that then keeps its flows.
func TestControlSharesABridgeWithAPrimaryController(t *testing.T) {
	s := scene.Cabled(t)
	primary := "tcp:" + s.Management.Listen("tcp", lab.ManagementAddress+":0").Addr().String()
	s.Host.Vsctl("set-fail-mode", "br0", "secure", "--", "set-controller", "br0", primary, "--", "set", "controller", "br0", "connection_mode=out-of-band")
	s.Bridge.AddFlows("priority=5,ip,actions=normal")
	s.Host.Ofctl("set-frags", "br0", "nx-match")
	s.Bridge.Enrol(s.Controller)

	s.Host.Run("sh", "-c", s.AwaitProblem("table_miss").Remedy)
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
	s.Check(scene.Contains(s.Host.Vsctl("get-controller", "br0"), primary))
	s.Check(scene.Contains(s.Host.Ofctl("get-frags", "br0"), "nx-match"))

	// This takes our row away.
	s.Host.Vsctl("set-controller", "br0", primary, "--", "set", "controller", "br0", "connection_mode=out-of-band")
	s.Eventually("our row is back", func() error {
		return scene.Contains(s.Host.Vsctl("get-controller", "br0"), s.Controller.Address.String())
	})
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM2)
	s.Check(scene.Contains(theirFlows(s), "priority=5,ip actions=NORMAL"))
}

func TestControlRefusesABridgeThatUsesWhatIsOurs(t *testing.T) {
	s := scene.Bare(t)
	cases := []struct{ flow, meter, says, setting string }{
		{flow: "table=203,actions=drop", says: "table 203", setting: "first-table"},
		{flow: "table=1,actions=goto_table:216", says: "table 216", setting: "first-table"},
		{flow: "table=1,actions=clone(resubmit(,200))", says: "table 200", setting: "first-table"},
		{flow: "table=1,actions=learn(table=205,NXM_OF_ETH_SRC[])", says: "table 205", setting: "first-table"},
		{flow: "table=1,reg14=1,actions=drop", says: "register 14", setting: "first-register"},
		{flow: "table=1,actions=set_field:1->xxreg3", says: "register 14", setting: "first-register"},
		{flow: "table=1,actions=move:NXM_NX_REG0[]->NXM_NX_REG15[]", says: "register 15", setting: "first-register"},
		{flow: "table=1,actions=output:NXM_NX_REG15[0..15]", says: "register 15", setting: "first-register"},
		{flow: "table=1,ip,actions=ct(zone=60010)", says: "conntrack zone 60010", setting: "first-zone"},
		{flow: "priority=65535,ct_state=+trk+inv,actions=drop", says: "our conntrack state", setting: "65533"},
		// Each bridge has meter ids of its own, and ours are on the meter bridge.
		{meter: "meter=100017,kbps,band=type=drop,rate=5", flow: "table=1,actions=meter:100017"},
		{flow: "table=199,reg13=1,ip,actions=set_field:5/0xff->xxreg2,ct(zone=59999,table=217),note:00.01.1c.04", meter: "meter=99999,kbps,band=type=drop,rate=5"},
	}
	before := map[string]string{}
	holds := func(name string) string {
		return s.Host.Ofctl("--no-stats", "dump-flows", name) + s.Host.Ofctl("dump-meters", name)
	}
	for i, c := range cases {
		bridge := s.Host.AddBridge(fmt.Sprintf("case%d", i))
		bridge.AddGuest(fmt.Sprintf("vm%d", i))
		if c.meter != "" {
			s.Host.Ofctl("add-meter", bridge.Name, c.meter)
		}
		bridge.AddFlows(c.flow)
		before[bridge.Name] = holds(bridge.Name)
		bridge.Enrol(s.Controller)
	}
	host := s.AwaitHost("every bridge is judged", func(h api.Host) bool {
		return len(h.Bridges) == len(cases) && !slices.ContainsFunc(h.Bridges, func(b api.Bridge) bool { return b.State == api.BridgeConnecting })
	})
	for i, c := range cases {
		name := fmt.Sprintf("case%d", i)
		clash := slices.IndexFunc(host.Problems, func(p api.HostProblem) bool { return p.Bridge == name && p.Code == "clash" })
		if (clash >= 0) != (c.says != "") {
			t.Errorf("%+v: the problems are %+v", c, host.Problems)
		} else if clash >= 0 {
			s.Check(scene.Contains(host.Problems[clash].Message, c.says))
			s.Check(scene.Contains(host.Problems[clash].Remedy, c.setting))
			s.Check(scene.Same(holds(name), before[name]))
			s.Check(scene.Same(s.Host.Vsctl("list-ports", name), fmt.Sprintf("vm%d", i)))
		}
	}
}

func TestControlWithdrawsFromALateClashAndMovesAside(t *testing.T) {
	s := scene.New(t)
	s.Introduce(s.VM1, s.Far, false)
	background := s.VM2.Stream(s.Far, s.Quiet())
	s.Bridge.AddFlows("table=204,reg15=7,actions=drop")
	s.Host.Ofctl("add-meter", "br0", "meter=150000,kbps,band=type=drop,rate=5")
	theirs := theirFlows(s)
	s.AwaitState(api.BridgeRefused)
	s.Eventually("only their flows and meter are left", func() error {
		return scene.Same(fmt.Sprint(s.Bridge.Flows(), strings.Count(s.Bridge.Meters(), "meter=")), fmt.Sprint(theirs, 1))
	})

	s.Controller.Args = append(s.Controller.Args, "--first-table=100", "--first-register=10", "--first-meter=1000")
	s.RestartController()
	s.AssertTagging(s.VM1)

	// Moving again, from a bridge that holds our flows, leaves none of them behind.
	s.Controller.Args = append(s.Controller.Args, "--first-table=50", "--first-meter=160000", "--first-zone=30000")
	s.RestartController()
	s.Eventually("the old layout is gone", func() error {
		return scene.Lacks(holdings(s)+s.Host.Vsctl("--columns=ct_zones", "list", "Datapath"), "meter=1000 ")
	})
	s.AwaitState(api.BridgeTagging)
	s.Check(scene.Lacks(s.Bridge.Flows(), "table=100"))
	s.Check(scene.Lacks(s.Host.Vsctl("--columns=ct_zones", "list", "Datapath"), "60000="))
	s.AssertTagging(s.VM1)
	s.Check(scene.Same(theirFlows(s), theirs))
	s.Check(scene.Contains(s.Bridge.Meters(), "meter=150000"))
	labtest.Delivered(t, background.Stop())
}

func TestControlLeavesABridgeWithTheWrongProtocolsAlone(t *testing.T) {
	s := scene.Cabled(t)
	before := s.Footprint()
	s.Host.Vsctl("set", "bridge", "br0", "protocols=OpenFlow10")
	s.Bridge.Enrol(s.Controller)
	problem := s.AwaitProblem("protocols")
	s.AwaitState(api.BridgeRefused)
	s.Check(scene.Same(s.Host.Vsctl("get-controller", "br0")+s.Host.Vsctl("list", "QoS"), ""))
	s.AssertUntouched(s.VM1)

	s.Host.Run("sh", "-c", problem.Remedy)
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)

	// Now our flows are there, and out of reach. They keep their zones until they can go.
	s.Host.Vsctl("set", "bridge", "br0", "protocols=OpenFlow10")
	s.Unenrol()
	problem = s.AwaitProblem("stranded")
	s.Check(scene.Contains(s.Host.Vsctl("list", "CT_Zone"), "smallfirst"))
	s.Host.Run("sh", "-c", problem.Remedy)
	s.AwaitFootprint(before)
}

func TestControlComesBackForItsFlows(t *testing.T) {
	s := scene.Cabled(t)
	before := s.Footprint()
	s.Enrol()
	s.AwaitQueues("br0", "eth0")
	s.Host.Vsctl("del-controller", "br0", "--", "remove", "bridge", "br0", "external_ids", "smallfirst")
	s.AwaitFootprint(before)
}
