package manual

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

// EOS is for Arista switches, which serve a higher traffic class strictly before a lower one.
// Small takes class 5, below network control's 6 and 7.
func EOS(g driver.Goal) Script {
	s := Script{Comment: "!", Warnings: append([]string{
		"`qos map dscp` is switch-wide: it applies to every port that trusts the DSCP, as routed ports do by default",
		"on Trident and Tomahawk platforms write `uc-tx-queue` for `tx-queue`",
	}, g.KeptDSCPWarning()...)}
	s.Commands.add("configure")
	s.Undo.add("configure")

	s.Commands.addf("qos map dscp %s to traffic-class 5", driver.JoinDSCPs(g.Small, " "))
	for _, d := range g.Control() {
		s.Commands.addf("qos map dscp %d to traffic-class %d", d, d/8)
	}
	for _, d := range g.SettledLarge() {
		s.Commands.addf("qos map dscp %d to traffic-class 1", d)
	}
	for _, port := range g.Ports {
		trust := "qos trust dscp"
		if !port.Trust {
			trust = "no qos trust"
		}
		s.Commands.add("interface "+port.Name, "   "+trust, "   tx-queue 5", "      priority strict", "      exit", "   exit")
		// Strict priority is the default, so there is none to undo.
		s.Undo.add("interface "+port.Name, "   default qos trust", "   exit")
	}
	s.Undo.addf("no qos map dscp %s", driver.JoinDSCPs(slices.Concat(g.Small, g.Control(), g.SettledLarge()), " "))
	s.Commands.add("end")
	s.Undo.add("end")
	return s
}
