//go:build integration

package openflow

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

// These hold the promise that all else that watches or uses a bridge goes on as before.

func TestFloodsMirrorsAndCountersAreUndisturbed(t *testing.T) {
	s := scene.Cabled(t)
	s.Expect("reserved exclusively for mirroring")
	mirrored := s.Bridge.AddUplink("span", lab.OFPort(20)).Capture()
	s.Host.Vsctl("--id=@port", "get", "port", "span", "--", "--id=@m", "create", "mirror", "name=all", "select_all=true", "output_port=@port",
		"--", "set", "bridge", "br0", "mirrors=@m")
	// The exit would skip a meter of ours that came after their flows.
	s.Bridge.AddFlows("priority=5,udp,tp_dst=1,actions=flood", "priority=5,udp,tp_dst=2,actions=all", "priority=5,udp,tp_dst=3,actions=output:9,exit")
	identity := s.Host.Vsctl("get", "bridge", "br0", "datapath_id")
	s.Enrol()
	s.Check(scene.Same(s.Host.Vsctl("get", "bridge", "br0", "datapath_id"), identity))
	if number := s.Bridge.OFPort(s.Bridge.AddGuest("next").Port); number > 21 {
		t.Errorf("our port has moved the next one's number to %d", number)
	}
	s.AwaitGuest("next")

	// The pair keeps its class throughout, since Open vSwitch credits packets to flows loosely as flows change.
	const frames = 50
	s.Patch(map[string]any{"burst_bytes": policy.MB, "idle_ms": 600_000})
	s.Blast(s.VM1, s.Rate, 1, func(int) []byte { return s.Packet(s.VM1).UDP(7, 7, 10) })
	s.AwaitPair(s.VM1, scene.Nowhere, policy.Small)
	rounds := []policy.Override{{Hosts: []string{"hv1"}, Mode: policy.Enforce}, {Hosts: []string{"hv1"}, Mode: policy.Observe}, {VMs: []string{"vm1"}, Pin: policy.Large}}
	for round, override := range rounds {
		override.Name = "round"
		_, err := s.API.PutOverride(s.Context(), override, api.Wait(lab.Patience/2))
		s.Check(err)
		s.Settle()
		charged := s.AwaitPair(s.VM1, scene.Nowhere, "").Packets
		for port := 1; port <= 4; port++ {
			mirrored.Take()
			s.Wire.Take()
			s.Blast(s.VM1, s.Rate, frames, func(int) []byte { return s.Packet(s.VM1).UDP(7, port, 100) })
			s.Settle()
			s.Check(scene.Count(s.Wire.Take().Where(scene.IsForged), frames))
			// FLOOD and ALL also reach the mirror's port by themselves.
			if port > 2 {
				s.Check(scene.Count(mirrored.Take().Where(scene.IsForged), frames))
			}
		}
		if flows := s.Host.Ofctl("dump-flows", "br0", "cookie=0/-1,udp"); strings.Count(flows, fmt.Sprintf("n_packets=%d,", (round+1)*frames)) != 3 {
			t.Errorf("with %+v their flows did not count each packet once:\n%s", override, flows)
		}
		if charged = s.AwaitPair(s.VM1, scene.Nowhere, "").Packets - charged; charged != 4*frames {
			t.Errorf("with %+v the pair paid for %d packets of %d", override, charged, 4*frames)
		}
	}
}

func TestControlSpanningTreeLeavesOurPortOut(t *testing.T) {
	s := scene.Cabled(t)
	for _, port := range []string{"vm1", "vm2", "eth0"} {
		s.Host.Vsctl("set", "port", port, "other_config:rstp-port-admin-edge=true")
	}
	s.Host.Vsctl("set", "bridge", "br0", "rstp_enable=true")
	s.Eventually("the bridge forwards", func() error { return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Count: 1, Linger: time.Second})) })
	quiet := s.VM2.Stream(s.VM1, s.Quiet())
	s.Enrol()
	s.AssertTagging(s.VM1)
	labtest.Delivered(t, quiet.Stop())
	s.Check(scene.Lacks(s.Host.Appctl("rstp/show", "br0"), "sf-br0"))
}

// collect returns a listener's address, and what reads the output ports that it has been sent
// for forged packets, until there are so many.
func collect(s *scene.Scene, decode func(datagram []byte) []uint32) (target string, ports func(want int) []uint32) {
	conn := s.Host.ListenPacket("udp", "127.0.0.1:0")
	return `"` + conn.LocalAddr().String() + `"`, func(want int) (ports []uint32) {
		s.Check(conn.SetReadDeadline(time.Now().Add(lab.Patience)))
		for buffer := make([]byte, 2000); len(ports) < want; {
			n, _, err := conn.ReadFrom(buffer)
			s.Check(err)
			ports = append(ports, decode(buffer[:n])...)
		}
		return ports
	}
}

func netFlowOutputs(datagram []byte) (ports []uint32) {
	const header, size = 24, 48
	for record := datagram[header:]; len(record) >= size; record = record[size:] {
		if bytes.Equal(record[4:8], scene.Nowhere.AsSlice()) {
			ports = append(ports, uint32(binary.BigEndian.Uint16(record[14:])))
		}
	}
	return ports
}

// sFlowOutputs gives interface indexes. A drop has a bit set above them.
func sFlowOutputs(datagram []byte) (ports []uint32) {
	var decoded layers.SFlowDatagram
	_ = decoded.DecodeFromBytes(datagram, gopacket.NilDecodeFeedback) // it does not know all of the counters that follow
	for _, sample := range decoded.FlowSamples {
		for _, record := range sample.Records {
			if raw, is := record.(layers.SFlowRawPacketFlowRecord); is && scene.IsForged(capture.Decode(time.Time{}, raw.Header.Data())) {
				ports = append(ports, sample.OutputInterface)
			}
		}
	}
	return ports
}

func TestTelemetryIsTrueOrTheStatusSaysThatItIsNot(t *testing.T) {
	s := scene.Cabled(t)
	netFlowTarget, netFlow := collect(s, netFlowOutputs)
	sFlowTarget, sFlow := collect(s, sFlowOutputs)
	s.Host.Vsctl("--id=@n", "create", "netflow", "targets="+netFlowTarget, "active_timeout=1",
		"--", "--id=@s", "create", "sflow", "agent=lo", "targets="+sFlowTarget, "sampling=1", "polling=0",
		"--", "--id=@i", "create", "ipfix", `targets="127.0.0.1:9"`,
		"--", "set", "bridge", "br0", "netflow=@n", "sflow=@s", "ipfix=@i")
	s.Enrol()
	problem := s.AwaitProblem("telemetry")
	s.Check(scene.Contains(problem.Message, "sFlow and NetFlow and IPFIX"))
	follow(s, problem)
	s.AwaitState(api.BridgeObserving)

	// The bridge has to learn the way, or it floods.
	s.Far.NIC.SendFrames(s.ARP(&lab.Guest{Endpoint: s.Far}))
	s.Settle()
	const frames = 20
	s.Blast(s.VM1, s.Rate/10, frames, func(int) []byte { return s.Packet(s.VM1).UDP(7, 7, 100) })
	s.AwaitPair(s.VM1, scene.Nowhere, policy.Small)
	for exporter, c := range map[string]struct {
		got  []uint32
		want int
	}{"NetFlow": {netFlow(1), s.Bridge.OFPort("eth0")}, "sFlow": {sFlow(frames), s.Host.Interface("eth0").Link().Attrs().Index}} {
		for _, port := range c.got {
			if int(port) != c.want {
				t.Errorf("%s says that a packet left by %#x, not %d", exporter, port, c.want)
			}
		}
	}
}

// follow runs a remedy where it belongs, and waits until its problem has ended.
func follow(s *scene.Scene, problem api.HostProblem) {
	if command, is := strings.CutPrefix(problem.Remedy, "smallfirst "); is {
		s.Controller.Run("sh", "-c", s.Binary("smallfirst")+" "+command)
	} else {
		s.Host.Run("sh", "-c", problem.Remedy)
	}
	awaitNo(s, problem.Code)
}

func awaitNo(s *scene.Scene, code string) {
	s.AwaitHost(code+" has ended", func(h api.Host) bool { return !strings.Contains(fmt.Sprint(h.Problems), "{"+code+" ") })
}

func TestControlOSKenGoesOnWorkingAsTheBridgesController(t *testing.T) {
	s := scene.Cabled(t)
	osKen := s.Host.Start("osken-manager", "--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", "6633", "testdata/hub.py")
	s.Host.Vsctl("set-fail-mode", "br0", "secure", "--", "set-controller", "br0", "tcp:127.0.0.1:6633",
		"--", "set", "controller", "br0", "max_backoff=1000")
	// A datagram to port 9 goes by way of the controller, and a ping does as a miss.
	missed := func() string {
		before := len(osKen.Log())
		labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Port: 9, Count: 1}))
		labtest.Delivered(t, s.VM1.Send(s.Far, lab.Traffic{Protocol: lab.Ping, Count: 1}))
		return strings.Join(regexp.MustCompile(`packet-in .*`).FindAllString(osKen.Log()[before:], -1), "\n")
	}
	s.Eventually("os-ken has the bridge", func() error { return scene.Contains(osKen.Log(), "statistics of 3 flows") })
	s.Settle()
	want := missed()
	s.Check(scene.Contains(want, "reason 0"))

	s.Enrol()
	s.Patch(map[string]any{"idle_ms": 1000})
	for _, mode := range []string{"enforce", "observe"} {
		s.Patch(map[string]any{"mode": mode})
		s.Settle()
		s.Check(scene.Same(missed(), want))
		s.Eventually("the pair has expired", func() error { return scene.Same(fmt.Sprint(s.Pairs()), "[]") })
		s.Eventually("os-ken reads all of the flows", func() error {
			return scene.Contains(osKen.Log(), fmt.Sprintf("statistics of %d flows", 1+strings.Count(s.Bridge.Flows(), "\n")))
		})
	}
	s.Patch(map[string]any{"mode": "enforce"})
	s.AssertTagging(s.VM1)
	for _, unwanted := range []string{"Traceback", "flow-removed", "Encountered an error"} {
		s.Check(scene.Lacks(osKen.Log(), unwanted))
	}
}

// Offload stays on until ovs-vswitchd restarts, so after the remedy our flows do meet it.
func TestHardwareOffloadDuplicatesNothing(t *testing.T) {
	s := scene.Cabled(t)
	s.Host.Vsctl("set", "open_vswitch", ".", "other_config:hw-offload=true")
	s.Host.Vswitchd.Restart()
	s.Eventually("the bridge forwards", func() error { return scene.Whole(s.VM1.Send(s.Far, lab.Traffic{Count: 1, Linger: time.Second})) })
	s.Bridge.Enrol(s.Controller)
	problem := s.AwaitProblem("hw_offload")
	s.AwaitState(api.BridgeRefused)
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 200)))

	follow(s, problem)
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 1000)))
}
