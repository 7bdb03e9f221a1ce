package manual

import "github.com/smallfirst/smallfirst/internal/switches/driver"

// Junos is for QFX and EX switches that schedule by port. Some have only one strict-high
// queue, which nothing can be put above; so small is shaped, to leave room for network control.
func Junos(g driver.Goal) Script {
	s := Script{Comment: "#", Warnings: append([]string{
		"`forwarding-classes` is switch-wide: queue 5 must be free, and on some models a change to it resets the ports' queues",
		"where a model takes only one of `dscp` and `dscp-ipv6` on a port, keep `dscp`; where it schedules hierarchically (ETS), put the scheduler map in a traffic control profile",
		"`commit` also commits whatever else is in the candidate configuration",
	}, g.KeptDSCPWarning()...)}
	set := func(format string, args ...any) { s.Commands.addf("set class-of-service "+format, args...) }
	remove := func(format string, args ...any) { s.Undo.addf("delete class-of-service "+format, args...) }
	s.Commands.add("configure")
	s.Undo.add("configure")
	families := []string{"dscp", "dscp-ipv6"}

	set("forwarding-classes class smallfirst-small queue-num 5")
	for _, family := range families {
		classify := func(class string, dscps []int) {
			for _, d := range dscps {
				set("classifiers %s smallfirst forwarding-class %s loss-priority low code-points %06b", family, class, d)
			}
		}
		classify("network-control", g.Control())
		classify("smallfirst-small", g.Small)
		classify("best-effort", g.SettledLarge())
	}
	set("schedulers smallfirst-control transmit-rate percent 5")
	set("schedulers smallfirst-control buffer-size percent 5")
	set("schedulers smallfirst-small priority strict-high")
	set("schedulers smallfirst-small shaping-rate percent 90")
	set("schedulers smallfirst-small buffer-size percent 20")
	set("schedulers smallfirst-large transmit-rate remainder")
	set("schedulers smallfirst-large buffer-size remainder")
	set("scheduler-maps smallfirst forwarding-class network-control scheduler smallfirst-control")
	set("scheduler-maps smallfirst forwarding-class smallfirst-small scheduler smallfirst-small")
	set("scheduler-maps smallfirst forwarding-class best-effort scheduler smallfirst-large")

	for _, port := range g.Ports {
		set("interfaces %s scheduler-map smallfirst", port.Name)
		remove("interfaces %s scheduler-map", port.Name)
		if !port.Trust {
			set("interfaces %s unit 0 forwarding-class best-effort", port.Name)
			remove("interfaces %s unit 0 forwarding-class", port.Name)
			continue
		}
		for _, family := range families {
			set("interfaces %s unit 0 classifiers %s smallfirst", port.Name, family)
			remove("interfaces %s unit 0 classifiers %s smallfirst", port.Name, family)
		}
	}

	remove("scheduler-maps smallfirst")
	for _, class := range []string{"control", "small", "large"} {
		remove("schedulers smallfirst-%s", class)
	}
	for _, family := range families {
		remove("classifiers %s smallfirst", family)
	}
	remove("forwarding-classes class smallfirst-small")
	s.Commands.add("commit and-quit")
	s.Undo.add("commit and-quit")
	return s
}
