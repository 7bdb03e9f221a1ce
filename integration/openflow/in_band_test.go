//go:build integration

package openflow

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// hiddenFlows are those of in-band control, which outrank all that OpenFlow can add.
func hiddenFlows(bridge *lab.Bridge) string {
	flows := strings.Split(bridge.Host.Appctl("bridge/dump-flows", bridge.Name), "\n")
	return strings.Join(slices.DeleteFunc(flows, func(flow string) bool { return !strings.Contains(flow, "priority=1800") }), "\n")
}

func awaitNoHiddenFlows(s *scene.Scene, bridge *lab.Bridge) {
	s.Eventually(bridge.Name+" has no hidden flows", func() error { return scene.Same(hiddenFlows(bridge), "") })
	s.Engine.Settle(bridge.Host)
}

// forgeriesPassed counts how many of vm1's TCP segments and ARP requests in a manager's name reach the far end.
func forgeriesPassed(s *scene.Scene, manager netip.Addr) int {
	forger := *s.VM1.Endpoint
	forger.IPv4 = manager
	s.Wire.Take()
	s.VM1.NIC.SendFrames(s.Packet(s.VM1).From(manager.String()).TCP(layers.TCP{SrcPort: 6640, DstPort: 80, SYN: true}, 0), s.ARP(&lab.Guest{Endpoint: &forger}))
	// What the guest sends next arrives after them.
	labtest.Delivered(s.T, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
	return len(s.Wire.Take().Where(func(p lab.Packet) bool {
		return slices.Equal(p.Raw[6:12], s.VM1.MAC) && strings.Contains(string(p.Raw), string(manager.AsSlice()))
	}))
}

func filterSources(s *scene.Scene) {
	s.Host.Vsctl("set-fail-mode", "br0", "secure")
	s.Bridge.AddFlows("priority=20,in_port=1,ip,nw_src="+s.VM1.IPv4.String()+",actions=normal", "priority=10,in_port=1,actions=drop", "priority=0,actions=normal")
}

func TestControlClosesTheHoleOfAnInBandManager(t *testing.T) {
	s := scene.Cabled(t)
	filterSources(s)
	unenrolled := s.Host.AddBridge("br1")
	target := s.Controller.ManagerTarget()

	// The operator's explicit choice stands, which also shows that the hole is real.
	s.Host.Vsctl("--", "--id=@m", "create", "manager", fmt.Sprintf("target=%q", target), "connection_mode=in-band", "--", "set", "open_vswitch", ".", "manager_options=@m")
	problem := awaitReported(s, "in_band", target)
	s.Check(scene.Same(s.Host.Vsctl("get", "manager", target, "connection_mode"), "in-band"))
	s.Check(scene.Same(fmt.Sprint(forgeriesPassed(s, s.Controller.Address)), "2"))
	followRemedy(s, s.Host, problem)
	awaitEnded(s, "in_band", "")
	awaitNoHiddenFlows(s, s.Bridge)

	s.Host.Vsctl("del-manager")
	s.Enrol()
	for _, bridge := range []*lab.Bridge{s.Bridge, unenrolled, meterBridge(s)} {
		awaitNoHiddenFlows(s, bridge)
	}
	s.Check(scene.Same(fmt.Sprint(forgeriesPassed(s, s.Controller.Address)), "0"))
	s.AssertTagging(s.VM1)

	second := s.AddController()
	s.Host.SetManager(s.Controller, second)
	awaitNoHiddenFlows(s, s.Bridge)
	s.Check(scene.Same(fmt.Sprint(forgeriesPassed(s, s.Controller.Address), forgeriesPassed(s, second.Address)), "0 0"))
}

// addRelay makes a machine that passes both of the controller's ports on, as NAT or a load balancer does.
func addRelay(s *scene.Scene) *lab.Machine {
	relay := s.AddMachine("relay")
	for _, port := range []string{":6640", ":6653"} {
		listener := relay.Listen("tcp", port)
		go func() {
			for {
				near, err := listener.Accept()
				if err != nil {
					return
				}
				go pass(near, func() (net.Conn, error) { return relay.Dial("tcp", s.Controller.Address.String()+port) })
			}
		}()
	}
	return relay
}

func pass(near net.Conn, dial func() (net.Conn, error)) {
	defer near.Close()
	far, err := dial()
	if err != nil {
		return
	}
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, near)
	}()
	_, _ = io.Copy(near, far)
}

func TestControlKnowsItsManagerBehindARelay(t *testing.T) {
	t.Parallel()
	for name, systemID := range map[string]string{"let in": "hv1", "turned away": ".."} {
		t.Run(name, func(t *testing.T) {
			s := scene.Cabled(t)
			filterSources(s)
			relay := addRelay(s)
			// Someone else's manager is connected too, and on the same port.
			s.Management.Listen("tcp", lab.ManagementAddress+":6640")
			ours, theirs := fmt.Sprintf("tcp:%s:6640", relay.Address), "tcp:"+lab.ManagementAddress+":6640"
			s.Host.Vsctl("set", "open_vswitch", ".", "external_ids:system-id="+systemID, "--", "set-manager", theirs, ours)
			s.Eventually("our manager is out of band", func() error {
				return scene.Same(s.Host.Vsctl("get", "manager", ours, "connection_mode"), "out-of-band")
			})
			s.Eventually("no hidden flow names the relay", func() error { return scene.Lacks(hiddenFlows(s.Bridge), relay.Address.String()) })
			s.Settle()
			s.Check(scene.Same(fmt.Sprint(forgeriesPassed(s, relay.Address)), "0"))
			s.Check(scene.Same(s.Host.Vsctl("get", "manager", theirs, "connection_mode", "external_ids"), "[]\n{}"))
			s.Check(scene.Same(fmt.Sprint(strings.Contains(s.Controller.Log(), "host connected")), fmt.Sprint(name == "let in")))
		})
	}
}

// moveAddressToBridge has the host reach the controller through br0, by a port that it returns.
func moveAddressToBridge(s *scene.Scene) string {
	link := s.Host.ManagementLink
	address := strings.Fields(s.Host.Run("ip", "-4", "-brief", "address", "show", "dev", link.Name))[2]
	s.Host.Run("ip", "address", "flush", "dev", link.Name)
	// The userspace datapath leaves the device to the kernel too, which must not answer on it.
	s.Host.Run("ip", "link", "set", link.Name, "arp", "off")
	s.Host.Sysctl("net.ipv4.conf."+link.Name+".rp_filter", "1")
	s.Bridge.AddPort(link, lab.ExternalID("smallfirst-role", "uplink"))
	s.Host.Interface("br0").SetUp(true)
	s.Host.Interface("br0").AddAddress(netip.MustParsePrefix(address))
	return link.Name
}

func TestControlKeepsAHostWhoseAddressIsOnTheBridge(t *testing.T) {
	t.Parallel()
	for _, failMode := range []string{"standalone", "secure"} {
		t.Run(failMode, func(t *testing.T) {
			s := scene.Cabled(t)
			moveAddressToBridge(s)
			if failMode == "secure" {
				filterSources(s)
			}
			s.Enrol()
			awaitNoHiddenFlows(s, s.Bridge)
			s.AssertTagging(s.VM1)
			awaitHealthy(s)
			s.Check(scene.Lacks(s.Controller.Log(), "host disconnected"))
		})
	}
}

func TestControlReportsAHostThatOnlyInBandControlLetThrough(t *testing.T) {
	s := scene.Cabled(t)
	port := moveAddressToBridge(s)
	s.Host.Vsctl("set-fail-mode", "br0", "secure")
	s.Host.Ofctl("del-flows", "br0")
	s.Bridge.Enrol(s.Controller)
	advice, command, _ := strings.Cut(awaitTurnedAway(s, s.Host, "cut_off").Remedy, "; then run ")
	s.Check(scene.Contains(advice, "let ARP, and TCP between the host and the controller, through"))

	controller := s.Controller.Address.String()
	s.Bridge.AddFlows("arp,actions=normal", "tcp,in_port=LOCAL,nw_dst="+controller+",actions=normal", "tcp,in_port="+port+",nw_src="+controller+",actions=normal")
	s.Host.Run("sh", "-c", command)
	awaitHealthy(s)
	s.Eventually("nobody is turned away", func() error { return scene.Same(fmt.Sprint(turnedAway(s)), "[]") })
}
