package agent

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakedatapath"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	tagging, connecting, refused, failing = status.BridgeTagging, status.BridgeConnecting, status.BridgeRefused, status.BridgeFailing
	taps, eth0                            = "tap1 tap2", "eth0:46"
)

func (h *fakeHost) roles() (roles []string) {
	for _, b := range h.status().Bridges {
		for _, port := range b.Ports {
			roles = append(roles, port.Name+":"+port.Role)
		}
	}
	return roles
}

func (h *fakeHost) override(o policy.Override) {
	o.Name = "test"
	h.Apply(h.Intent.WithOverrides(h.Intent.Revision()+1, []policy.Override{o}))
}

func TestALinuxBridgeIsFollowedAsItComesAndGoes(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.start()
		h.becomes(connecting, "no_uplink", "missing_bridge")
		h.linuxBridge()
		for _, kind := range []string{"veth", "vlan", "bond", "vxlan"} {
			h.add(kind, "br0", kind+"0")
		}
		h.add("tun", "", "elsewhere")
		h.becomes(tagging, "tunnel_tag")
		h.has(taps+" veth0", eth0)
		h.want("the roles", h.roles(), "[bond0:ignore eth0:uplink tap1:guest tap2:guest veth0:guest vlan0:ignore vxlan0:ignore]")
		h.want("the uplinks", h.status().Bridges[0].Uplinks, []status.Uplink{{Name: "eth0", RateBps: policy.Gbit, Queues: true}})
		h.want("the remedy", h.remedy(), "ip link set dev vxlan0 type vxlan tos inherit")

		h.change("vxlan0", func(d *enrolment.Device) { d.InheritsTag = true })
		h.change("veth0", func(d *enrolment.Device) { d.Master = 0 })
		h.becomes(tagging)
		h.has(taps, eth0)
	})
}

func TestAConfirmedModeIsInForce(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.start()
		h.becomes(tagging)
		h.want("the rows", h.rows(), "[eth0:linux-noop:agent]")
		h.SetPolicy(func(p *policy.Policy) { p.SmallDSCP = 34 })
		h.becomes(tagging)
		h.has(taps, "eth0:34")
		h.want("the transactions", h.ovs.Transactions(), 1)

		h.SetMode(policy.Observe)
		h.becomes(status.BridgeObserving)
		h.want("the rows, and enforcing", []any{h.rows(), h.datapath.Port(h.index("tap1")).Config.Enforce}, "[[] false]")
		h.has(taps, "")
		h.SetMode(policy.Off)
		h.becomes(status.BridgeOff)
		h.want("the carriers", h.datapath.Carriers(), "[]")
	})
}

func TestNoControllerIsNeededForANewGuestOrAfterAReboot(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.vsctl("set interface tap1 external_ids:iface-id=port-1")
		h.Apply(h.Intent.WithVMs(2, []policy.VM{{ID: "web", Ports: []string{"port-1"}}}, nil))
		h.override(policy.Override{VMs: []string{"web"}, Limits: policy.Limits{Rate: 20 * policy.Mbit}})
		h.start()
		h.becomes(tagging)
		h.vsctl("del-port br0 tap1")
		h.has("tap2", eth0)
		h.controller.Stop()

		h.stop()
		h.datapath, h.queued = fakedatapath.New(), ""
		h.start()
		h.has("tap2", eth0)
		h.add("tun", "ovs-system", "tap3", "tap4")
		h.vsctl("add-port br0 tap3 -- set interface tap3 external_ids:iface-id=port-1 -- add-port br0 tap4")
		h.has("tap2 tap3 tap4", eth0)
		h.want("the rates", []policy.Rate{h.rate("tap3"), h.rate("tap4")}, []policy.Rate{20 * policy.Mbit, 10 * policy.Mbit})
		h.startController()
		h.becomes(tagging)
	})
}

func TestARevisionWaitsForGuestsThatItsPlanLacks(t *testing.T) {
	with := func(guests ...plan.Guest) *plan.Host { return &plan.Host{Bridges: []plan.Bridge{{Guests: guests}}} }
	tap, labelled := plan.Guest{Name: "tap1"}, plan.Guest{Name: "tap1", PortID: "port-1"}
	if !covers(with(tap), with(tap)) || !covers(with(tap), with()) {
		t.Error("a plan that has every guest does not count")
	}
	if covers(nil, with()) || covers(with(), with(tap)) || covers(with(tap), with(labelled)) {
		t.Error("remembered thresholds count as a controller's")
	}
}

func TestDestinationsAreResolvedThroughTheController(t *testing.T) {
	story(t, func(h *fakeHost) {
		addresses := []netip.Addr{netip.MustParseAddr("192.0.2.5"), netip.MustParseAddr("2001:db8::5")}
		h.Apply(h.Intent.WithVMs(2, []policy.VM{{ID: "db", Addresses: addresses}}, nil))
		h.linuxBridge()
		h.start()
		h.becomes(tagging)
		h.datapath.Send(h.index("tap1"), addresses[0])
		h.Eventually(func() error { return controllertest.Equal("small bytes", h.status().Traffic.SmallBytes, 100) })
		h.want("the groups", h.datapath.Port(h.index("tap1")).Groups, [][]netip.Addr{addresses})
		h.want("the destination", h.controller.Pairs(h.t.Context(), "hv1")[0].Destination, "db")
	})
}

func TestNothingIsUndoneWhileOVSDBIsAway(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.start()
		h.becomes(tagging)
		h.setOVSDB(false)
		h.becomes(tagging, "no_database")
		h.start()
		h.becomes(connecting, "no_database")
		time.Sleep(time.Minute)
		h.has(taps, eth0)

		h.vsctl("del-port br0 tap2")
		h.setOVSDB(true)
		h.becomes(tagging)
		h.has("tap1", eth0)
	})
}

func TestTheOpenFlowEngineKeepsItsBridge(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.start()
		h.becomes(tagging)
		h.vsctl("set bridge br0 external_ids:smallfirst=true external_ids:smallfirst-zones=1-4")
		h.becomes(refused, "two_engines")
		h.has("", "")
		h.want("the rows", h.rows(), "[]")
		h.vsctl(h.remedy())
		time.Sleep(time.Minute)
		h.becomes(refused, "two_engines")
		h.vsctl("remove bridge br0 external_ids smallfirst-zones")
		h.becomes(tagging)
	})
}

func TestEachRemedyEndsItsProblem(t *testing.T) {
	const tunnel = "add-port br0 vx -- set interface vx type=vxlan options:remote_ip=192.0.2.7"
	for name, c := range map[string]struct {
		cause string
		state status.BridgeState
		codes []string
	}{
		"plain tunnel":  {tunnel, tagging, []string{"tunnel_tag"}},
		"internal port": {"set interface tap2 type=internal external_ids:smallfirst-role=guest", failing, []string{"no_hook"}},
		"offload":       {"set open_vswitch . other_config:hw-offload=true", tagging, []string{"hw_offload"}},
		"SR-IOV":        {"set open_vswitch . other_config:hw-offload=true -- add-port br0 rep0 -- set interface rep0 external_ids:iface-id=vf", failing, []string{"hw_offload", "no_hook"}},
		"foreign QoS":   {"create qos port eth0 qos type=linux-htb", tagging, []string{"no_queues"}},
	} {
		t.Run(name, func(t *testing.T) {
			story(t, func(h *fakeHost) {
				h.ovsBridge()
				h.add("device", "ovs-system", "rep0")
				h.vsctl(c.cause)
				h.start()
				h.becomes(c.state, c.codes...)
				h.vsctl(h.remedy())
				h.becomes(tagging)
			})
		})
	}
}

func TestTunnelsOfOVNAndNeutronHaveOneRemedyEach(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.vsctl("add-br br-tun -- add-port br0 patch-tun -- set interface patch-tun type=patch options:peer=patch-int" +
			" -- add-port br-tun patch-int -- set interface patch-int type=patch options:peer=patch-tun" +
			" -- add-br apart -- add-port apart vx -- set interface vx type=vxlan options:remote_ip=192.0.2.7")
		for i := range 2 {
			h.vsctl(fmt.Sprintf("add-port br0 ovn-%[1]d -- set interface ovn-%[1]d type=geneve options:remote_ip=192.0.2.%[1]d"+
				" -- set port ovn-%[1]d external_ids:ovn-chassis-id=hv -- add-port br-tun vxlan-c000020%[1]d"+
				" -- set interface vxlan-c000020%[1]d type=vxlan options:in_key=flow options:remote_ip=192.0.2.%[1]d", i))
		}
		h.start()
		h.becomes(tagging, "tunnel_tag", "tunnel_tag")
		if p := h.status().Problems; !strings.Contains(p[0].Remedy, "ovn-encap-tos=inherit") || !strings.Contains(p[1].Remedy, "dscp_inherit") {
			h.t.Errorf("the problems are %v", p)
		}
	})
}

func TestTheUserspaceDatapathIsSentToTheOpenFlowEngine(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.vsctl("set bridge br0 datapath_type=netdev")
		h.start()
		h.becomes(refused, "no_hook")
		h.has("", "")
		h.want("the remedy names the other engine", strings.Contains(h.remedy(), "OpenFlow"), true)
	})
}

func TestHybridPluggingIsClassifiedOnce(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.add("bridge", "", "qbr")
		h.add("tun", "qbr", "tap3")
		h.add("veth", "qbr", "qvb")
		h.add("veth", "ovs-system", "qvo")
		qvb, qvo := h.index("qvb"), h.index("qvo")
		h.change("qvb", func(d *enrolment.Device) { d.Peer = qvo })
		h.change("qvo", func(d *enrolment.Device) { d.Peer = qvb })
		h.vsctl("add-port br0 qvo -- set interface qvo external_ids:iface-id=port-3")
		h.start()
		h.becomes(tagging)
		h.has(taps+" qvo", eth0)
		h.want("the VM", h.status().Bridges[0].Guests[0].VM, "port-3")

		h.options.Bridges = []string{"br0", "qbr"}
		h.start()
		h.has(taps+" tap3", eth0)
	})
}

func TestUplinksElsewhereGetQueuesUnlessTheyAreSomeoneElses(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.add("device", "ovs-system", "eth1")
		h.add("bond", "", "bond0")
		h.vsctl("del-port br0 eth0 -- add-br br-ex -- add-port br-ex eth1")
		h.options.Uplinks = nil
		h.start()
		h.becomes(tagging, "no_uplink")
		h.options.Uplinks = []string{"bond0", "eth1"}
		h.start()
		h.becomes(tagging)
		h.has(taps, "eth1:46 bond0:46")
		h.want("the rows", h.rows(), "[eth1:linux-noop:agent]")

		h.edit(func() { h.foreign["eth1"] = "cake" })
		h.becomes(tagging, "no_queues")
		h.has(taps, "bond0:46")
		h.want("the remedy, and the row that shields their qdisc", []any{h.remedy(), h.rows()}, "[tc qdisc del dev eth1 root [eth1:linux-noop:agent]]")

		h.edit(func() { clear(h.foreign) })
		h.vsctl("set interface eth1 external_ids:ovn-egress-iface=true")
		h.Eventually(func() error { return controllertest.Equal("rows", len(h.rows()), 0) })
		h.becomes(tagging, "no_queues")
		h.override(policy.Override{Hosts: []string{"hv1"}, UplinkQueues: new(false)})
		h.becomes(tagging)
		h.has(taps, "")
	})
}

func TestQueuesThatCannotBeMadeAreReported(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.linuxBridge()
		h.lacking["eth0"] = "the kernel has no HTB"
		h.start()
		h.has(taps, eth0)
		h.want("the revision while the queues may yet come", h.status().AppliedRevision, 0)
		h.becomes(tagging, "queues_missing")
		h.want("queues", h.status().Bridges[0].Uplinks[0].Queues, false)
	})
}

func TestALinkThatGoesDownKeepsItsHostsThresholds(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.SetPolicy(func(p *policy.Policy) { p.Rate, p.RatePercent = 0, 2 })
		h.linuxBridge()
		h.start()
		h.becomes(tagging)
		h.change("eth0", func(d *enrolment.Device) { d.Up = false })
		time.Sleep(time.Minute)
		h.becomes(tagging)
		h.want("the rate", h.rate("tap1"), 20*policy.Mbit)
	})
}

func TestADroppedBridgeIsCleanedEvenTheLast(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.add("bridge", "", "br1")
		h.add("tun", "br1", "tap3")
		h.options.Bridges = []string{"br0", "br1"}
		h.start()
		h.has(taps+" tap3", eth0)
		h.options.Bridges = []string{"br0"}
		h.start()
		h.has(taps, eth0)
		h.becomes(tagging)

		h.options.Bridges = nil
		h.start()
		h.Eventually(func() error { return controllertest.Equal("bridges", len(h.status().Bridges), 0) })
		h.want("what is left", []any{h.datapath.Carriers(), h.rows(), HasRun(h.options.StateDir)}, "[[] [] false]")
	})
}

func states(results []setting.Result) (states []string) {
	for _, r := range results {
		states = append(states, r.Target+":"+string(r.State))
	}
	return states
}

func TestCheckChangesNothingAndRemoveLeavesNothing(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.want("before", states(h.newAgent().Check(h.t.Context())), "[agent:unavailable br0:ok eth0:ok tap1:differs tap2:differs]")
		h.want("what it changed", []any{h.datapath.Carriers(), h.rows(), HasRun(h.options.StateDir)}, "[[] [] false]")
		h.start()
		h.becomes(tagging)
		h.stop()
		h.vsctl("del-port br0 tap2")
		h.want("after", states(h.newAgent().Check(h.t.Context())), "[agent:ok br0:ok eth0:ok tap1:ok tap2:differs]")

		h.options.Bridges = nil
		other := h.newAgent()
		other.StateDir = h.t.TempDir()
		h.want("with another state directory", other.Remove(), "[]")
		h.setOVSDB(false)
		h.want("without OVSDB", states(h.newAgent().Remove()), "[tap1:restored tap2:restored Open vSwitch:failed]")
		h.setOVSDB(true)
		h.want("with it", states(h.newAgent().Remove()), "[Open vSwitch:restored]")
		h.want("what is left", []any{h.datapath.Carriers(), h.rows(), HasRun(h.options.StateDir)}, "[[] [] false]")
	})
}

func TestADamagedFileChangesNothingAndAnUnwritableOneIsReported(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.linuxBridge()
		h.start()
		h.becomes(tagging)
		h.stop()
		h.controller.Stop()
		path := lastpolicy.Path(h.options.StateDir)
		h.Check(os.WriteFile(path, []byte(`{"version":1,"pol`), 0o600))
		h.Check(os.Mkdir(path+".new", 0o700))
		h.start()
		time.Sleep(time.Minute)
		h.has(taps, eth0)
		h.want("the file's state", h.newAgent().Check(h.t.Context())[0].State, setting.Failed)

		h.startController()
		h.becomes(tagging, "policy_not_kept")
		h.Check(os.Remove(path + ".new"))
		h.becomes(tagging)
		h.want("the file's state", h.newAgent().Check(h.t.Context())[0].State, setting.InPlace)
	})
}

func TestTheAgentDialsAgainWhenItsHostIsRenamed(t *testing.T) {
	story(t, func(h *fakeHost) {
		h.ovsBridge()
		h.vsctl("set open_vswitch . external_ids:system-id=unnamed")
		h.start()
		h.has(taps, eth0)
		h.vsctl("set open_vswitch . external_ids:system-id=hv1")
		h.becomes(tagging)
		h.want("the hosts", len(h.controller.Hosts()), 1)
	})
}
