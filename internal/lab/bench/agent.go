package bench

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/status"
)

func (t *testbed) startAgent(bridge *lab.Bridge) *lab.Agent {
	agent := bridge.Host.StartAgent([]*lab.Controller{t.controller}, []*lab.Bridge{bridge})
	t.Eventually(bridge.Host.Name+" to tag", func() error { return t.tags(bridge, status.EngineEBPF) })
	return agent
}

// measureAgent finds what the agent costs a full host, whose guests all talk.
func (t *testbed) measureAgent(schedule Schedule) {
	const guests, peers, interval = 200, 10, 250 * time.Millisecond
	name := fmt.Sprint(guests, " guests")
	fmt.Fprintln(schedule.Progress, "The agent with", name)
	t.report.Notef("Each of the agent's %s sends to %d destinations every %v.", name, peers, interval)
	bridge := t.AddHost("full").AddBridge("br0")
	far, everyone := bridge.AddUplink("eth0"), t.AddNamespace("guests")
	// Once the bridge has heard from the far end, it floods nothing.
	far.NIC.SendFrames(smallestFrame(t.Lab, far.MAC, net.HardwareAddr{2, 0, 0, 3, 0, 0}, 0))
	var talkers []func()
	for i := range guests {
		send := bridge.Plug(everyone, fmt.Sprint("eth", i)).FrameSender()
		var frames [][]byte
		for peer := range peers {
			frames = append(frames, smallestFrame(t.Lab, net.HardwareAddr{2, 0, 0, 3, 1, byte(i)}, far.MAC, i+peer))
		}
		talkers = append(talkers, func() { send(frames...) })
	}
	talk := func(duration time.Duration) {
		for start := time.Now(); time.Since(start) < duration; t.Sleep(interval) {
			for _, talker := range talkers {
				talker()
			}
		}
	}

	start := time.Now()
	pid := t.startAgent(bridge).PID()
	t.report.Find("From the agent's start until its "+name+" are tagged", time.Since(start).Seconds(), " s")
	t.Eventually("the agent to know every pair", func() error {
		talk(interval)
		host, err := t.api.Host(t.Context(), bridge.Host.Name)
		if err == nil && host.Bridges[0].Pairs < guests*peers {
			err = fmt.Errorf("it has %d", host.Bridges[0].Pairs)
		}
		return err
	})
	cpu := t.report.Quantity("The agent's processor time", "% of a core").Arm(name)
	memory := t.report.Quantity("The agent's resident memory", "MB").Arm(name)
	for range schedule.Repeats {
		start, before := time.Now(), t.processorTime(pid)
		talk(2 * schedule.Duration)
		cpu.Add(100 * float64(t.processorTime(pid)-before) / float64(time.Since(start)))
		memory.Add(sumField(fmt.Sprintf("/proc/%d/status", pid), "VmRSS:") * 1024 / 1e6)
	}
	t.report.AtMost("The agent's share of a core, with "+name, cpu.Mean(), 1, "%")
	t.report.AtMost("The agent's resident memory, with "+name, memory.Mean(), 60, " MB")
	t.report.Find("The kernel's memory for their programs and maps", sumField(fmt.Sprintf("/proc/%d/fdinfo/*", pid), "memlock:")/1e6, " MB")
}

func (t *testbed) processorTime(pid int) time.Duration {
	// This is the clock that clock_getcpuclockid names.
	var used unix.Timespec
	t.Check(unix.ClockGettime(int32(^pid<<3|2), &used))
	return time.Duration(used.Nano())
}

// sumField adds up the number that follows a label, over files of /proc that may vanish.
func sumField(pattern, label string) (sum float64) {
	paths, _ := filepath.Glob(pattern)
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		_, rest, _ := strings.Cut(string(text), label)
		var value float64
		_, _ = fmt.Sscan(rest, &value)
		sum += value
	}
	return sum
}

// smallestFrame is a datagram to the numbered one of many addresses, with a DSCP that is neither tag.
func smallestFrame(l *lab.Lab, from, to net.HardwareAddr, destination int) []byte {
	buffer := gopacket.NewSerializeBuffer()
	ip := &layers.IPv4{
		Version: 4, TOS: 10 << 2, TTL: 64, Protocol: layers.IPProtocolUDP,
		SrcIP: net.IP{192, 0, 2, 1}, DstIP: binary.BigEndian.AppendUint32(nil, 10<<24+uint32(destination)),
	}
	udp := &layers.UDP{SrcPort: 7, DstPort: 7}
	l.Check(udp.SetNetworkLayerForChecksum(ip))
	l.Check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: layers.EthernetTypeIPv4}, ip, udp, make(gopacket.Payload, 18)))
	return buffer.Bytes()
}
