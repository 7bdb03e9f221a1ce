package manual

import "github.com/smallfirst/smallfirst/internal/switches/driver"

// NVUE is for Cumulus Linux 5.4 and later, where a switch priority is by default the traffic
// class of the same number. Small takes 5; network control's 6 and 7 must be strict too, to stay above it.
func NVUE(g driver.Goal) Script {
	s := Script{Comment: "#", Warnings: append([]string{
		"`nv config apply` is switch-wide: it reloads switchd, and applies every other pending change too",
	}, g.KeptDSCPWarning()...)}

	s.Commands.add("nv set qos mapping smallfirst-trusted trust l3")
	const mapping = "nv set qos mapping smallfirst-trusted dscp %s switch-priority %d"
	s.Commands.addf(mapping, driver.JoinDSCPs(g.Small, ","), 5)
	for _, d := range g.Control() {
		s.Commands.addf(mapping, driver.JoinDSCPs([]int{d}, ","), d/8)
	}
	if large := g.SettledLarge(); len(large) > 0 {
		s.Commands.addf(mapping, driver.JoinDSCPs(large, ","), 0)
	}
	if g.HasUntrustedPort() {
		s.Commands.add("nv set qos mapping smallfirst-untrusted trust port", "nv set qos mapping smallfirst-untrusted port-default-sp 0")
	}
	s.Commands.add(
		"nv set qos egress-scheduler smallfirst traffic-class 0-4 mode dwrr",
		"nv set qos egress-scheduler smallfirst traffic-class 0-4 bw-percent 20",
		"nv set qos egress-scheduler smallfirst traffic-class 5-7 mode strict")

	for _, port := range g.Ports {
		profile := "smallfirst-trusted"
		if !port.Trust {
			profile = "smallfirst-untrusted"
		}
		s.Commands.addf("nv set interface %s qos mapping profile %s", port.Name, profile)
		s.Commands.addf("nv set interface %s qos egress-scheduler profile smallfirst", port.Name)
		s.Undo.addf("nv unset interface %s qos mapping", port.Name)
		s.Undo.addf("nv unset interface %s qos egress-scheduler", port.Name)
	}

	s.Undo.add("nv unset qos egress-scheduler smallfirst", "nv unset qos mapping smallfirst-trusted")
	if g.HasUntrustedPort() {
		s.Undo.add("nv unset qos mapping smallfirst-untrusted")
	}
	s.Commands.add("nv config apply")
	s.Undo.add("nv config apply")
	return s
}
