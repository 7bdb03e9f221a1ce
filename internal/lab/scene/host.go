package scene

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Footprint is all of a host that we might change.
func (s *Scene) Footprint() string {
	parts := []string{s.Bridge.Flows(), s.Bridge.Meters(), s.Host.Vsctl("list-br"), s.Host.Vsctl("list-ports", s.Bridge.Name), s.Host.Vsctl("--columns=external_ids,datapaths", "list", "Open_vSwitch")}
	for _, table := range []string{"QoS", "Queue", "CT_Zone", "CT_Timeout_Policy"} {
		parts = append(parts, s.Host.Vsctl("list", table))
	}
	keys := strings.ReplaceAll(s.Host.Vsctl("--bare", "--columns=external_ids", "list", "Bridge"), "smallfirst=true", "")
	return strings.Join(append(parts, keys, s.Host.Vsctl("get-controller", "br0"), s.Host.Run("tc", "qdisc", "show", "dev", "eth0")), "\n")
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
