//go:build integration

package ebpf

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// neutronTunnel is named, as Neutron names them, for its far end in hexadecimal.
const neutronTunnel = "vxlan-c0000202"

// newNeutronHost lays a compute node out as Neutron's Open vSwitch agent would; that agent is not run.
// One scene's guest is plugged straight into br-int, and its network is a tunnel from br-tun. The
// other's is behind a Linux bridge, and its network is a VLAN of the provider's, beyond br-ex.
func newNeutronHost(t *testing.T) (direct, hybrid *scene.Scene) {
	s := scene.Bare(t)
	host := s.Host
	host.Vsctl("del-br", s.Bridge.Name)
	s.Bridge = host.AddBridge("br-int")
	tunnels, provider := host.AddBridge("br-tun"), host.AddBridge("br-ex")
	patch := func(bridge, name, peer string) []string {
		return []string{"--", "add-port", bridge, name, "--", "set", "interface", name, "type=patch", "options:peer=" + peer}
	}
	host.Vsctl(append(patch("br-int", "patch-tun", "patch-int"), patch("br-tun", "patch-int", "patch-tun")...)...)
	host.Vsctl(append(patch("br-int", "int-br-ex", "phy-br-ex"), patch("br-ex", "phy-br-ex", "int-br-ex")...)...)
	host.Vsctl("add-port", "br-tun", neutronTunnel, "--", "set", "interface", neutronTunnel, "type=vxlan", "options:df_default=true",
		"options:in_key=flow", "options:out_key=flow", "options:local_ip=192.0.2.1", "options:remote_ip=192.0.2.2")

	s.Datapath = lab.LinuxBridge
	network := s.AddHost("network")
	s.Datapath = lab.Kernel
	underlay, trunk := host.Cable("eth0", network.Namespace, "eth0"), host.Cable("eth1", network.Namespace, "eth1")
	underlay.AddAddress(netip.MustParsePrefix("192.0.2.1/24"))
	underlay.Peer.AddAddress(netip.MustParsePrefix("192.0.2.2/24"))
	provider.AddPort(trunk)
	s.Bridge.Uplinks = []*lab.Interface{underlay, trunk}
	overlayFar, providerFar := network.AddBridge("overlay").AddGuest("far1", lab.MTU(1450)), network.AddBridge("provider").AddGuest("far2")
	network.Run("ip", "link", "add", "vx0", "up", "master", "overlay", "type", "vxlan", "id", "1001", "remote", "192.0.2.1", "dstport", "4789")
	network.Run("ip", "link", "add", "eth1.101", "up", "master", "provider", "link", "eth1", "type", "vlan", "id", "101")

	s.Bridge.AddFlows("priority=3,in_port=int-br-ex,dl_vlan=101,actions=mod_vlan_vid:2,NORMAL", "priority=2,in_port=int-br-ex,actions=drop")
	provider.AddFlows("priority=4,in_port=phy-br-ex,dl_vlan=2,actions=mod_vlan_vid:101,NORMAL", "priority=2,in_port=phy-br-ex,actions=drop")
	tunnels.AddFlows("priority=0,actions=drop",
		"priority=1,in_port=patch-int,dl_vlan=1,actions=pop_vlan,set_field:1001->tun_id,output:"+neutronTunnel,
		"priority=1,tun_id=1001,actions=push_vlan:0x8100,set_field:4097->vlan_vid,output:patch-int")

	second := *s
	s.VM1 = s.Bridge.AddGuest("tap1", lab.MTU(1450), lab.ExternalID("iface-id", "6f0e7c1a-0000-4000-8000-000000000001"))
	s.Far, s.Wire = overlayFar.Endpoint, underlay.Peer.Capture()

	firewall, link := host.AddLinuxBridge("qbr2"), host.Cable("qvb2", host.Namespace, "qvo2")
	firewall.AddPort(link)
	s.Bridge.AddPort(link.Peer, lab.ExternalID("iface-id", "6f0e7c1a-0000-4000-8000-000000000002"))
	second.VM1 = firewall.AddGuest("tap2")
	// This is the port that br-int has, and by which Neutron knows the guest.
	second.VM1.Port = "qvo2"
	second.Far, second.Wire = providerFar.Endpoint, trunk.Peer.Capture()
	host.Vsctl("set", "port", "tap1", "tag=1", "--", "set", "port", "qvo2", "tag=2")
	return s, &second
}

func testNeutron(t *testing.T) {
	direct, hybrid := newNeutronHost(t)
	host := direct.Host
	for _, s := range []*scene.Scene{direct, hybrid} {
		s.Eventually("the network is up", func() error {
			return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Protocol: lab.Ping, Count: 1, Linger: time.Second}))
		})
		s.AssertUntouched(s.VM1)
	}
	holdings := func() string {
		return host.Run("sh", "-ec", "for bridge in br-int br-tun br-ex; do ovs-ofctl --no-stats dump-flows $bridge | sort; done; "+
			"ovs-vsctl get interface tap1 external_ids -- get interface qvo2 external_ids")
	}
	before, hooks := holdings(), direct.Hooks()
	t.Log("the layouts work without smallfirst")

	direct.Enrol()
	awaitGuests(direct, "tap1", "qvo2")
	direct.Check(scene.Contains(direct.AwaitProblem("tunnel_tag").Remedy, "dscp_inherit"))
	// This is what Neutron's agent does under that setting.
	host.Vsctl("set", "interface", neutronTunnel, "options:tos=inherit")
	awaitNoProblem(direct)
	scene.OpenFlow{}.Settle(host)
	assertTunnelled(direct, direct.VM1, direct.Far, false)
	hybrid.AssertTagging(hybrid.VM1)
	direct.Check(scene.Same(holdings(), before))

	for _, s := range []*scene.Scene{direct, hybrid} {
		police := func(kbps string) func() {
			return func() {
				host.Vsctl("set", "interface", s.VM1.Port, "ingress_policing_rate="+kbps, "ingress_policing_burst=100")
			}
		}
		assertKeepsTagging(s, "setting a policer on "+s.VM1.Port, police("200"))
		if passed := assertPoliced(s, s.VM1); len(passed.Tagged(own)) > 0 {
			t.Errorf("%d of the packets that passed the policer kept the guest's DSCP", len(passed.Tagged(own)))
		}
		assertKeepsTagging(s, "clearing it", police("0"))
		s.AssertTagging(s.VM1)
	}
	assertKeepsTagging(hybrid, "reloading Open vSwitch", func() { direct.Check(scene.Same(host.Reload(), "")) })

	direct.Unenrol()
	direct.Check(scene.Same(direct.Hooks(), hooks))
	hybrid.AssertUntouched(hybrid.VM1)
}

// assertKeepsTagging disturbs a port's ingress qdisc under traffic. A tcx program must not notice. A
// cls_bpf filter goes when Open vSwitch deletes that qdisc, and the agent must put it back.
func assertKeepsTagging(s *scene.Scene, what string, disturb func()) {
	s.T.Helper()
	awaitTag(s, s.VM1, small)
	traffic := quiet()
	traffic.Linger = time.Second
	stream := s.VM1.Stream(s.Far, traffic)
	awaitMore(s, stream)
	disturb()
	awaitMore(s, stream)
	s.Eventually("the stream is small", func() error {
		packets := s.Wire.Packets().From(s.VM1)
		return scene.Count(packets[len(packets)-1:].Tagged(small), 1)
	})
	stream.Stop()
	packets := s.Sent(s.VM1)
	s.T.Logf("%s: %d of %d packets were not classified, over %v", what, len(packets.Tagged(own)), len(packets), packets.Tagged(own).Span())
	if !strings.HasPrefix(s.Host.Run("uname", "-r"), "6.1.") {
		labtest.Tagged(s.T, packets, small)
	}
}
