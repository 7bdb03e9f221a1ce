package manual

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

// Catalyst is for the Catalyst 2960, 3560 and 3750. Their one priority queue, number 1, is
// emptied before any other is served, so network control goes in it too: at threshold 3, which lets
// it fill the whole queue.
func Catalyst(g driver.Goal) Script {
	const dscpMap = "mls qos srr-queue output dscp-map queue %d threshold %d %s"
	s := Script{Comment: "!", Warnings: []string{
		"`mls qos` is switch-wide: it zeroes the DSCP of packets from every port that is not trusted, listed here or not, and divides each port's buffer among four queues",
		"`mls qos srr-queue output` maps are switch-wide",
		"leave out the undo's `no mls qos` if QoS was on before",
	}}
	s.Commands.add("configure terminal")
	s.Undo.add("configure terminal")

	moved := slices.Concat(g.Small, g.Control())
	s.Commands.addf(dscpMap, 1, 1, driver.JoinDSCPs(g.Small, " "))
	if control := g.Control(); len(control) > 0 {
		s.Commands.addf(dscpMap, 1, 3, driver.JoinDSCPs(control, " "))
	}
	s.Commands.add("mls qos srr-queue output cos-map queue 1 threshold 3 6 7")
	for _, d := range g.SettledLarge() {
		if catalystDefaultQueue(d) == 1 {
			s.Commands.addf(dscpMap, 2, 1, driver.JoinDSCPs([]int{d}, " "))
			moved = append(moved, d)
		}
	}

	// Trust comes before `mls qos` and goes after it, so that no tag is zeroed in between.
	s.Undo.add("no mls qos")
	for _, port := range g.Ports {
		s.Commands.addf("interface %s", port.Name)
		s.Undo.addf("interface %s", port.Name)
		if port.Trust {
			s.Commands.add(" mls qos trust dscp")
			s.Undo.add(" no mls qos trust")
		} else {
			s.Commands.add(" no mls qos trust")
		}
		s.Commands.add(" priority-queue out", " exit")
		s.Undo.add(" no priority-queue out", " exit")
	}
	s.Commands.add("mls qos", "end")

	for _, d := range moved {
		s.Undo.addf(dscpMap, catalystDefaultQueue(d), 1, driver.JoinDSCPs([]int{d}, " "))
	}
	s.Undo.add("mls qos srr-queue output cos-map queue 4 threshold 1 6 7", "end")
	return s
}

func catalystDefaultQueue(dscp int) int {
	return [...]int{2, 2, 3, 3, 4, 1, 4, 4}[dscp/8]
}
