//go:build integration

package host

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

// offloadingPair returns a machine whose eth0 sends offload packets, as a guest
// hands them over, and the two ends of its traffic.
func offloadingPair(t *testing.T) (m *machine, near, far *lab.Endpoint) {
	l := labtest.New(t)
	l.Datapath = lab.Kernel // leaves offloads on
	fabric := l.AddFabric("fabric")
	near, far = fabric.AddEndpoint("near", lab.MTU(1500)), fabric.AddEndpoint("far", lab.MTU(9000))
	near.Sysctl("net.ipv4.tcp_min_tso_segs", "16")
	return machineIn(t, l, near.Namespace, l.Dir("no-ovs")), near, far
}

func longestFrameOfBulk(t *testing.T, near, far *lab.Endpoint) (longest int) {
	wire := far.Capture()
	defer wire.Close()
	labtest.Delivered(t, near.Send(far, lab.Traffic{Protocol: lab.TCP, Size: 60_000, Count: 5}))
	for _, packet := range wire.Take().From(near) {
		longest = max(longest, packet.Length)
	}
	return longest
}

func TestOffloadPacketsAreSegmentedBelowTenGigabits(t *testing.T) {
	m, near, far := offloadingPair(t)
	offloads := m.Run("ethtool", "-k", "eth0")
	for _, c := range []struct {
		flags     string
		segmented bool
	}{
		{"--link-rate 1Gbit", true},
		{"", false}, // a veth reports 10 Gbit/s
		{"--segment on", true},
		{"--link-rate 1Gbit --segment off", false},
	} {
		t.Log(m.helper("apply --uplink eth0 "+c.flags).want(t, "root queue", setting.Applied).Wanted)
		if longest := longestFrameOfBulk(t, near, far); (longest == 1514) != c.segmented {
			t.Errorf("with %q the longest frame had %d bytes; want segmented = %v", c.flags, longest, c.segmented)
		}
	}
	m.wantSame("offloads changed", offloads, m.Run("ethtool", "-k", "eth0"))
}

func TestJumboFramesPassOnceTheMTUGrows(t *testing.T) {
	m, near, far := offloadingPair(t)
	m.daemon("--uplink eth0 --link-rate 1Gbit")
	m.lab.Eventually("the queue", m.shows("tc qdisc show dev eth0", `parent 5f20:`, 2))
	near.NIC.SetMTU(9000)
	m.lab.Eventually("the queue to follow the MTU", m.inPlace)

	labtest.Delivered(t, near.Send(far, lab.Traffic{Size: 8972, Count: 20}))
	if longest := longestFrameOfBulk(t, near, far); longest != 9014 {
		t.Errorf("the longest frame had %d bytes, want 9014", longest)
	}
}

// frames returns an IPv4 and an IPv6 frame, each without and with a VLAN tag.
func frames(dscp uint8, size int) (all [][]byte) {
	const ecn = 1
	trafficClass := uint16(dscp)<<2 | ecn
	for _, tag := range [][]byte{nil, {0x81, 0, 0, 5}} {
		for _, start := range [][2]uint16{{0x0800, 0x4500 | trafficClass}, {0x86dd, 0x6000 | trafficClass<<4}} {
			frame := slices.Concat(bytes.Repeat([]byte{2}, 12), tag)
			frame = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, start[0]), start[1])
			all = append(all, append(frame, make([]byte, size-len(frame))...))
		}
	}
	return all
}

func TestSmallPacketsOvertakeLargeOnes(t *testing.T) {
	m := newMachine(t)
	uplink := m.Cable("up0", m.lab.AddNamespace("far"), "eth0")
	wire := uplink.Peer.Capture()
	// The large frames take six seconds to leave at this rate. More would not fit the sender's buffer.
	m.helper("apply --uplink up0 --link-rate 100kbit --small-dscp 34")
	const large, small = 1000, 100
	uplink.SendFrames(slices.Concat(slices.Repeat(frames(46, large), 20), frames(34, small))...)
	arrived := func() (order string) {
		for _, packet := range wire.Packets().Where(func(p lab.Packet) bool { return p.Raw[0] == 2 }) {
			order += map[int]string{large: "L", small: "s"}[packet.Length]
		}
		return order
	}
	// However long the sending took, only these had left before the small frames were queued.
	gone := strings.Count(arrived(), "L")

	var order string
	m.lab.Eventually("the small frames, and ten more large ones", func() error {
		if order = arrived(); strings.Count(order, "s") < 4 || strings.Count(order, "L") < gone+10 {
			return fmt.Errorf("the frames so far are %s", order)
		}
		return nil
	})
	// One more large frame may have been on its way.
	if ahead := strings.Count(strings.TrimRight(order, "L"), "L"); ahead > gone+1 {
		t.Errorf("the small frames waited for %d queued large ones: %s", ahead-gone, order)
	}
	if got := m.sent("up0", "5f20:2"); got != 4 {
		t.Errorf("%d frames were classed small, want 4", got)
	}
}

func TestEachTransmitQueueGetsItsOwnClasses(t *testing.T) {
	m := newMachine(t)
	m.addUplink("up0", 4)
	m.script("ethtool -L up0 tx 2")
	m.daemon("--uplink up0")
	m.lab.Eventually("two HTBs", m.shows("tc qdisc show dev up0", `qdisc htb \w+: parent 5f00:`, 2))
	m.wantShown("tc qdisc show dev up0", `qdisc mq 5f00: root`, 1)
	m.script("ethtool -L up0 tx 4")
	m.lab.Eventually("four HTBs", m.shows("tc qdisc show dev up0", `qdisc htb \w+: parent 5f00:`, 4))
	m.lab.Eventually("no drift", m.inPlace)
}

func TestSomeoneElsesShaperIsLeftAlone(t *testing.T) {
	m := newMachine(t)
	m.addUplink("up0", 1)
	m.script("tc qdisc add dev up0 root handle 5: htb default 1", "tc class add dev up0 parent 5: classid 5:1 htb rate 10mbit")
	before := m.queues("up0")
	if r := m.helper("apply --uplink up0").want(t, "root queue", setting.Unavailable); !strings.Contains(r.Reason, "someone else") {
		t.Errorf("the reason is %q", r.Reason)
	}
	m.wantSame("apply changed it", before, m.queues("up0"))
}

func TestDaemonFollowsLinksAndQdiscs(t *testing.T) {
	m := newMachine(t)
	daemon := m.daemon("--uplink up0 --link-rate 100Mbit")
	metric := func(line string) {
		m.lab.Eventually(line, func() error { return m.metricsHave(line) })
	}
	metric(`smallfirst_host_settings{state="failed"} 1`)
	m.wantExit("apply", 1) // the daemon holds the journal

	queued := m.shows("tc qdisc show dev up0", `parent 5f20:`, 2)
	for _, change := range []func(){
		func() { m.addUplink("up0", 1) },
		func() { m.script("tc qdisc del dev up0 root") },
		func() { m.script("ip link del up0"); m.addUplink("up0", 1) },
	} {
		change()
		t.Logf("queued after %v", m.lab.Eventually("the queue", queued))
	}
	m.script("tc filter del dev up0 parent 5f20:")
	m.lab.Eventually("the filter", m.shows("tc filter show dev up0", `flowid 5f20:2`, 4))
	metric(`smallfirst_host_settings{state="failed"} 0`)

	m.lab.Check(daemon.Stop())
	m.helper("status").want(t, "root queue", setting.InPlace)
	m.helper("restore")
	m.wantShown("tc qdisc show dev up0", `qdisc noqueue`, 1)
}
