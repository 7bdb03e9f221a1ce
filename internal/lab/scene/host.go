package scene

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// Footprint is all of a host that we might change.
func (s *Scene) Footprint() string {
	parts := []string{s.Host.Run("tc", "qdisc", "show", "dev", "eth0"), s.Hooks()}
	if s.Host.HasOpenVSwitch() {
		parts = append(parts, s.switchFootprint())
	}
	return strings.Join(parts, "\n")
}

// Hooks lists the host's devices that have an ingress qdisc, or a program attached by tcx.
func (s *Scene) Hooks() string {
	var hooks []string
	qdiscs, err := s.Host.Netlink.QdiscList(nil)
	s.Check(err)
	for _, qdisc := range qdiscs {
		if qdisc.Attrs().Parent == netlink.HANDLE_INGRESS {
			hooks = append(hooks, fmt.Sprintf("device %d has %s", qdisc.Attrs().LinkIndex, qdisc.Type()))
		}
	}
	devices, err := s.Host.Netlink.LinkList()
	s.Check(err)
	s.Check(s.Host.Do(func() error {
		for _, device := range devices {
			// This fails for a device that has just gone, and before Linux 6.6. Neither has a program.
			found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: ebpf.AttachTCXIngress})
			if err == nil && len(found.Programs) > 0 {
				hooks = append(hooks, fmt.Sprintf("device %d has %d programs", device.Attrs().Index, len(found.Programs)))
			}
		}
		return nil
	}))
	return strings.Join(hooks, "\n")
}

func (s *Scene) switchFootprint() string {
	parts := []string{s.Bridge.Flows(), s.Bridge.Meters(), s.Host.Vsctl("list-br"), s.Host.Vsctl("list-ports", s.Bridge.Name), s.Host.Vsctl("--columns=external_ids,datapaths", "list", "Open_vSwitch")}
	for _, table := range []string{"QoS", "Queue", "CT_Zone", "CT_Timeout_Policy"} {
		parts = append(parts, s.Host.Vsctl("list", table))
	}
	keys := strings.ReplaceAll(s.Host.Vsctl("--bare", "--columns=external_ids", "list", "Bridge"), "smallfirst=true", "")
	return strings.Join(append(parts, keys, s.Host.Vsctl("get-controller", "br0")), "\n")
}

// AwaitFootprint waits until the host is as an earlier Footprint found it.
func (s *Scene) AwaitFootprint(want string) {
	s.Eventually("the host is as it was", func() error { return Same(s.Footprint(), want) })
	s.Settle()
}

var queueCounter = regexp.MustCompile(`queue (\d+): bytes=\d+, pkts=(\d+)`)

// QueuedPackets counts what each queue of an uplink has sent, by queue number.
func (s *Scene) QueuedPackets(bridge, port string) map[string]int {
	counts := map[string]int{}
	for _, match := range queueCounter.FindAllStringSubmatch(s.Host.Run("ovs-ofctl", "queue-stats", bridge, port), -1) {
		counts[match[1]], _ = strconv.Atoi(match[2])
	}
	return counts
}

// AwaitQueues waits until an uplink has its two queues.
func (s *Scene) AwaitQueues(bridge, port string) {
	s.Eventually(port+" has two queues", func() error {
		if counts := s.QueuedPackets(bridge, port); len(counts) != 2 {
			return fmt.Errorf("it has %v", counts)
		}
		return nil
	})
}
