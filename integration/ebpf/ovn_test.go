//go:build integration

package ebpf

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/ovn"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

const deniedPort = 9999

// ovnCloud has vm1 and limited on the scene's host, and on another host far, which shares
// their logical switch, and routed, which does not. The wire is the underlay.
type ovnCloud struct {
	*scene.Scene
	central         *ovn.Cloud
	here, there     *ovn.Chassis
	limited, routed *lab.Guest
	far             *lab.Guest
}

func newOVNCloud(t *testing.T) ovnCloud {
	s := scene.Bare(t)
	s.Host.Vsctl("del-br", s.Bridge.Name)
	c := ovnCloud{Scene: s, central: ovn.Start(s.Lab)}
	other := s.AddHost("hv2")
	underlay := s.Host.Cable("eth0", other.Namespace, "eth0")
	join := func(host *lab.Host, uplink *lab.Interface, address string) *ovn.Chassis {
		uplink.AddAddress(netip.MustParsePrefix(address + "/24"))
		chassis := c.central.AddChassis(host, netip.MustParseAddr(address))
		chassis.Uplinks = []*lab.Interface{uplink}
		return chassis
	}
	c.here, c.there = join(s.Host, underlay, "192.0.2.1"), join(other, underlay.Peer, "192.0.2.2")
	s.Bridge, s.Wire = c.here.Bridge, underlay.Peer.Capture()
	s.VM1, c.limited = c.here.AddGuest("vm1"), c.here.AddGuest("limited")
	c.far, c.routed = c.there.AddGuest("far"), c.there.AddGuest("routed")
	s.Far = c.far.Endpoint
	c.routed.Renumber(netip.MustParsePrefix("198.51.100.2/24"), netip.MustParsePrefix("2001:db8:1::2/64"))

	c.central.Nbctl("lr-add", "router")
	c.addSwitch("red", 1, "198.18.255.254/16", "2001:db8::ffff/64", s.VM1, c.limited, c.far)
	c.addSwitch("blue", 2, "198.51.100.1/24", "2001:db8:1::1/64", c.routed)
	c.central.Nbctl(
		"acl-add", "red", "from-lport", "1001", `inport == "vm1" && ip`, "allow-related",
		"--", "acl-add", "red", "to-lport", "1001", `outport == "vm1" && ip`, "drop",
		"--", "acl-add", "red", "to-lport", "1002", fmt.Sprint("udp.dst == ", deniedPort), "drop",
		"--", "qos-add", "red", "from-lport", "100", `inport == "limited"`, "rate=200", "burst=100")
	c.awaitPaths()
	return c
}

func (c ovnCloud) addSwitch(name string, serial byte, ipv4, ipv6 string, guests ...*lab.Guest) {
	mac, port := net.HardwareAddr{2, 0, 0, 2, 0, serial}, name+"-router"
	c.central.Nbctl("ls-add", name, "--", "lrp-add", "router", "router-"+name, mac.String(), ipv4, ipv6,
		"--", "lsp-add", name, port, "--", "lsp-set-type", port, "router", "--", "lsp-set-addresses", port, "router",
		"--", "lsp-set-options", port, "router-port=router-"+name)
	for _, guest := range guests {
		c.central.Bind(guest, name)
		guest.UseRouter(mac, netip.MustParsePrefix(ipv4).Addr(), netip.MustParsePrefix(ipv6).Addr())
	}
}

func (c ovnCloud) awaitPaths() {
	c.central.Sync()
	for _, path := range [][2]*lab.Guest{{c.VM1, c.far}, {c.VM1, c.routed}, {c.limited, c.far}} {
		c.Eventually(path[0].Port+" reaches "+path[1].Port, func() error {
			return scene.Whole(path[0].Send(path[1], lab.Traffic{Protocol: lab.Ping, Count: 1, Linger: time.Second}))
		})
	}
}

// assertVerdicts checks what OVN lets through, and what it does not.
func (c ovnCloud) assertVerdicts() {
	c.T.Helper()
	denied := lab.Traffic{Count: 3, Linger: time.Second}
	toDeniedPort, ping := denied, denied
	toDeniedPort.Port, ping.Protocol = deniedPort, lab.Ping
	c.Wire.Take()
	c.VM1.NIC.SendFrames(c.Packet(c.VM1).From("198.18.7.7").To(c.Far.IPv4.String()).UDP(7, 7, 100))
	got := map[string]int{
		"to a denied port":      c.VM1.Send(c.far, toDeniedPort).Received,
		"pings that vm1 gets":   c.far.Send(c.VM1, ping).Received,
		"answers that vm1 gets": c.VM1.Send(c.far, c.Few(lab.Ping, false)).Received,
		"through the router":    c.VM1.Send(c.routed, c.Few(lab.TCP, true)).Received,
		"from a forged address": len(c.Wire.Take().Where(func(p lab.Packet) bool { return p.Source.String() == "198.18.7.7" })),
	}
	want := map[string]int{"to a denied port": 0, "pings that vm1 gets": 0, "answers that vm1 gets": 10, "through the router": 10, "from a forged address": 0}
	if !maps.Equal(got, want) {
		c.T.Errorf("OVN let through %v; want %v", got, want)
	}
	assertPoliced(c.Scene, c.limited)
}

// assertPoliced checks a limit of 200 kbit/s, and returns what it let onto the wire.
func assertPoliced(s *scene.Scene, from *lab.Guest) lab.Packets {
	s.T.Helper()
	s.Wire.Take()
	d := from.Send(s.Far, lab.Traffic{Size: 1200, Mbps: 5, Count: 300, Linger: time.Second, DSCP: own})
	if d.Received == 0 || d.Received > d.Sent/2 {
		s.T.Errorf("the bandwidth limit of %s let %d of %d packets through", from.Port, d.Received, d.Sent)
	}
	return s.Sent(from)
}

// assertBothHeaders checks that each packet is in a tunnel whose header has its tag.
func assertBothHeaders(t *testing.T, packets lab.Packets) {
	t.Helper()
	if wrong := packets.Where(func(p lab.Packet) bool { return p.Outer == nil || p.Outer.DSCP != p.DSCP }); len(wrong) > 0 {
		t.Errorf("%d of %d packets lack their tag in the outer header; the first is %s in %+v", len(wrong), len(packets), wrong[0], wrong[0].Outer)
	}
}

// assertTunnelled checks both tags, in both headers, on a guest's packets to some machine.
func assertTunnelled(s *scene.Scene, from *lab.Guest, to *lab.Endpoint, ipv6 bool) {
	s.T.Helper()
	s.Introduce(from, to, ipv6)
	few, bulk := s.Few(lab.UDP, ipv6), s.Bulk(lab.UDP, 200)
	few.DSCP, bulk.DSCP, bulk.IPv6, bulk.Size = own, own, ipv6, 1380
	labtest.Delivered(s.T, from.Send(to, few))
	packets := s.Sent(from)
	labtest.Tagged(s.T, packets, small)
	assertBothHeaders(s.T, packets)
	labtest.Delivered(s.T, from.Send(to, bulk))
	packets = s.Sent(from)
	assertBothHeaders(s.T, packets)
	s.T.Logf("%s to %s, IPv6 %t: %.2f bursts", from.Port, to, ipv6, s.AssertBulk(packets, scene.EBPFLeak))
}

func testOVN(t *testing.T) {
	c := newOVNCloud(t)
	c.assertVerdicts()
	c.AssertUntouched(c.VM1)
	holdings := func() string {
		return strings.Join([]string{c.here.Flows(), c.here.Meters(), c.there.Flows(), c.Host.Vsctl("get", "interface", "vm1", "external_ids")}, "\n")
	}
	before := holdings()
	t.Log("OVN works without smallfirst")

	there := *c.Scene
	there.Engine, there.Host, there.Bridge = &scene.EBPF{}, c.there.Host, c.there.Bridge
	// One uplink is shaped, and the other is not.
	there.Engine.StateLinkRate(c.there.Uplinks[0], 20*policy.Mbit)
	for _, s := range []*scene.Scene{c.Scene, &there} {
		s.Enrol()
		s.Host.Run("sh", "-c", s.AwaitProblem("tunnel_tag").Remedy)
		awaitNoProblem(s)
	}
	c.awaitPaths()
	c.Check(scene.Same(holdings(), before))
	c.assertVerdicts()
	assertTunnelled(c.Scene, c.VM1, c.Far, false)
	assertTunnelled(c.Scene, c.VM1, c.routed.Endpoint, false)
	assertTunnelled(c.Scene, c.VM1, c.routed.Endpoint, true)

	inbound := c.Host.Interface("eth0").Capture()
	labtest.Delivered(t, c.VM1.Send(c.routed, c.Few(lab.Ping, true)))
	answers := inbound.Take().From(c.routed)
	labtest.Tagged(t, answers, small)
	assertBothHeaders(t, answers)

	// The same link, held to its rate, still sends both classes.
	there.Wire = inbound
	assertTunnelled(&there, c.routed, c.limited.Endpoint, false)

	// ovs-save keeps no meters, and races ovn-controller to map Geneve's option. The agent speaks no OpenFlow.
	c.Expect("error reply")
	// OVN's own traffic may pause, but no packet that crosses may lack its tag.
	c.Wire.Take()
	stream := c.VM1.Stream(c.Far, lab.Traffic{Size: 8, Interval: 20 * time.Millisecond, DSCP: own, Linger: time.Second})
	for _, disturb := range []func(){c.here.Controller.Restart, func() { c.Host.Reload() }} {
		awaitMore(c.Scene, stream)
		disturb()
		c.central.Sync()
		awaitMore(c.Scene, stream)
	}
	delivery, packets := stream.Stop(), c.Sent(c.VM1).To(c.Far)
	labtest.Tagged(t, packets, small)
	assertBothHeaders(t, packets)
	t.Logf("over a restart of ovn-controller and a reload, %d of %d packets crossed, %d of them small", len(packets), delivery.Sent, len(packets.Tagged(small)))
	c.awaitPaths()
	c.assertVerdicts()
	awaitNoProblem(c.Scene)
	assertTunnelled(c.Scene, c.VM1, c.Far, true)

	// Each change of an uplink's root costs packets, so OVN must have left ours alone.
	for _, s := range []*scene.Scene{c.Scene, &there} {
		if times := strings.Count(agent(s).Log(), `msg=applied target=eth0 setting="root queue"`); times != 1 {
			t.Errorf("%s set its uplink's queues up %d times", s.Host.Name, times)
		}
		if first, second := s.Classes("eth0"); first.Sent == 0 || second.Sent == 0 {
			t.Errorf("the classes of %s's uplink sent %d and %d packets", s.Host.Name, first.Sent, second.Sent)
		}
	}
}
