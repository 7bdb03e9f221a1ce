// Package scene sets the stage for the data-plane tests: a controller, a host with
// guests, and a capture at the far end of its uplink. It speaks of guests, traffic and
// tags, and leaves how they are classified to an Engine.
package scene

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/policy"
)

// The default policy's tags, and its burst in bytes.
const (
	Small, Large uint8 = 46, 0
	Burst              = 30_000
)

// Scene is one host with two guests, and a machine at the far end of its uplink.
type Scene struct {
	*lab.Lab
	T *testing.T
	// Engine classifies the guests of the bridges that the scene enrols.
	Engine     Engine
	Controller *lab.Controller
	API        *api.Client
	Host       *lab.Host
	Bridge     *lab.Bridge
	VM1, VM2   *lab.Guest
	Far        *lab.Endpoint
	Wire       *lab.Capture
	// Rate is the policy's. It is the default, except under emulation.
	Rate policy.Rate
	// expected are the complaints of Open vSwitch that the test provokes.
	expected []string
}

// Bare has the controller and an empty bridge.
func Bare(t *testing.T, serveArgs ...string) *Scene {
	t.Helper()
	return bare(t, func(l *lab.Lab) *lab.Controller { return l.AddController(serveArgs...) })
}

func bare(t *testing.T, addController func(*lab.Lab) *lab.Controller) *Scene {
	t.Helper()
	t.Parallel()
	s := &Scene{Lab: labtest.New(t), T: t, Rate: policy.Default().Rate}
	s.Engine = chooseEngine(s.Lab)
	s.Controller = addController(s.Lab)
	s.API = &api.Client{Server: s.Controller.URL, HTTP: s.Controller.Client}
	if vm.Inside() {
		s.SetRate(policy.Mbit)
	}
	s.Host = s.AddHost("hv1")
	s.Bridge = s.Host.AddBridge("br0")
	return s
}

// Cabled has everything but the enrolment.
func Cabled(t *testing.T, serveArgs ...string) *Scene {
	t.Helper()
	return Bare(t, serveArgs...).cable()
}

// FirstRelease is Cabled, with the first release as its controller.
func FirstRelease(t *testing.T, serveArgs ...string) *Scene {
	t.Helper()
	return bare(t, func(l *lab.Lab) *lab.Controller { return l.AddControllerFrom(l.FirstRelease(), serveArgs...) }).cable()
}

func (s *Scene) cable() *Scene {
	s.VM1, s.VM2 = s.Bridge.AddGuest("vm1", lab.OFPort(1)), s.Bridge.AddGuest("vm2", lab.OFPort(2))
	s.Far = s.Bridge.AddUplink("eth0", lab.OFPort(9))
	s.Wire = s.Far.Capture()
	return s
}

// New is enrolled and tagging.
func New(t *testing.T, serveArgs ...string) *Scene {
	t.Helper()
	s := Cabled(t, serveArgs...)
	s.Enrol()
	return s
}

// Steady has two known pairs that will not expire.
func Steady(t *testing.T) *Scene {
	t.Helper()
	s := Cabled(t)
	s.Enrol()
	s.Patch(map[string]any{"idle_ms": 600_000})
	s.Introduce(s.VM1, s.Far, false)
	s.Introduce(s.VM2, s.Far, false)
	return s
}

// Tunnelled has the far end behind VXLAN, and the wire beneath it.
func Tunnelled(t *testing.T) *Scene {
	t.Helper()
	s := Bare(t)
	s.VM1 = s.Bridge.AddGuest("vm1", lab.MTU(1450))
	other := s.AddHost("hv2").AddBridge("br0")
	s.Far = other.AddGuest("far", lab.MTU(1450)).Endpoint
	underlay, otherUnderlay := s.Host.AddBridge("br-phy"), other.Host.AddBridge("br-phy")
	s.Wire = underlay.AddUplinkTo(otherUnderlay, "eth0").Peer.Capture()
	for host, ends := range map[*lab.Host][2]string{s.Host: {"192.0.2.1", "192.0.2.2"}, other.Host: {"192.0.2.2", "192.0.2.1"}} {
		host.Interface("br-phy").SetUp(true)
		host.Interface("br-phy").AddAddress(netip.MustParsePrefix(ends[0] + "/24"))
		if host.HasOpenVSwitch() {
			host.Vsctl("add-port", "br0", "vx0", "--", "set", "interface", "vx0", "type=vxlan", "options:remote_ip="+ends[1])
		} else {
			host.Run("ip", "link", "add", "vx0", "up", "master", "br0", "type", "vxlan", "id", "1", "remote", ends[1], "dstport", "4789")
		}
	}
	s.Eventually("the tunnel is up", func() error {
		return Whole(s.VM1.Send(s.Far, lab.Traffic{Protocol: lab.Ping, Count: 1, Linger: s.Refill() * 4}))
	})
	s.Enrol(underlay)

	s.Host.Run("sh", "-c", s.AwaitProblem("tunnel_tag").Remedy)
	s.AwaitHost("no problem is left", func(h api.Host) bool { return len(h.Problems) == 0 })
	return s
}

var complaint = regexp.MustCompile(`.*(error reply|failed to put|execute .* failed|recirculation depth|ofproto_dpif_xlate.*(WARN|ERR)).*`)

// AddHost fails the test if Open vSwitch refuses anything that was not expected.
func (s *Scene) AddHost(name string) *lab.Host {
	host := s.Lab.AddHost(name)
	if !host.HasOpenVSwitch() {
		return host
	}
	s.T.Cleanup(func() {
		for _, line := range complaint.FindAllString(host.Vswitchd.Log(), -1) {
			if !slices.ContainsFunc(s.expected, func(part string) bool { return strings.Contains(line, part) }) {
				s.T.Errorf("Open vSwitch complained: %s", line)
			}
		}
	})
	return host
}

// Expect lets Open vSwitch make complaints that hold these words.
func (s *Scene) Expect(complaints ...string) { s.expected = append(s.expected, complaints...) }

// Kernel tells whether the scene is on Open vSwitch's kernel datapath.
func (s *Scene) Kernel() bool { return s.Datapath == lab.Kernel }

// Offloads tells whether packets cross the scene's bridges before they are cut into segments.
func (s *Scene) Offloads() bool { return s.Datapath != lab.Userspace }

// Enrol hands the bridge to the engine, with any others, and waits until the host is tagging.
func (s *Scene) Enrol(others ...*lab.Bridge) {
	s.Engine.Enrol(s.Controller, append(others, s.Bridge)...)
	s.AwaitState(api.BridgeTagging)
	if _, byAgent := s.Engine.(*EBPF); byAgent {
		// An agent tags before it has set up the queues, and Linux drops packets while it replaces a qdisc.
		s.AwaitHost("every uplink has its queues", func(h api.Host) bool {
			return !slices.ContainsFunc(h.Bridges, func(b api.Bridge) bool {
				return slices.ContainsFunc(b.Uplinks, func(u api.Uplink) bool { return !u.Queues })
			})
		})
	}
}

// Unenrol takes the bridge back. It does not wait.
func (s *Scene) Unenrol() { s.Engine.Unenrol(s.Bridge) }

// Settle waits until the datapath has caught up with what the engine was told.
func (s *Scene) Settle() { s.Engine.Settle(s.Host) }
