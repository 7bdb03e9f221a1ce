package manual

import "github.com/smallfirst/smallfirst/internal/switches/driver"

// NXOS is for the Nexus 9000 with eight queues. Priority levels must be given from queue 7
// downwards, so network control takes 7 and small takes 6.
func NXOS(g driver.Goal) Script {
	s := Script{Comment: "!", Warnings: []string{
		"the queuing policy is for the eight-queue model (c-out-8q); on a port-channel's members, name the port-channel instead",
	}}
	s.Commands.add("configure terminal", "class-map type qos match-any smallfirst-small")
	s.Commands.addf("  match dscp %s", driver.JoinDSCPs(g.Small, ","))
	control := g.Control()
	if len(control) > 0 {
		s.Commands.add("class-map type qos match-any smallfirst-control")
		s.Commands.addf("  match dscp %s", driver.JoinDSCPs(control, ","))
	}
	s.Commands.add("policy-map type qos smallfirst-trusted")
	if len(control) > 0 {
		s.Commands.add("  class smallfirst-control", "    set qos-group 7")
	}
	s.Commands.add("  class smallfirst-small", "    set qos-group 6")
	if g.HasUntrustedPort() {
		s.Commands.add("policy-map type qos smallfirst-untrusted", "  class smallfirst-small", "    set qos-group 0")
		s.Commands.addf("    set dscp %d", g.Large)
	}
	s.Commands.add("policy-map type queuing smallfirst-out",
		"  class type queuing c-out-8q-q7", "    priority level 1",
		"  class type queuing c-out-8q-q6", "    priority level 2")
	for queue := 5; queue >= 1; queue-- {
		s.Commands.addf("  class type queuing c-out-8q-q%d", queue)
		s.Commands.add("    bandwidth remaining percent 0")
	}
	s.Commands.add("  class type queuing c-out-8q-q-default", "    bandwidth remaining percent 100")

	s.Undo.add("configure terminal")
	for _, port := range g.Ports {
		input := "service-policy type qos input smallfirst-trusted"
		if !port.Trust {
			input = "service-policy type qos input smallfirst-untrusted"
		}
		const output = "service-policy type queuing output smallfirst-out"
		s.Commands.add("interface "+port.Name, "  "+input, "  "+output)
		s.Undo.add("interface "+port.Name, "  no "+input, "  no "+output)
	}
	s.Commands.add("end")

	s.Undo.add("no policy-map type queuing smallfirst-out", "no policy-map type qos smallfirst-trusted")
	if g.HasUntrustedPort() {
		s.Undo.add("no policy-map type qos smallfirst-untrusted")
	}
	if len(control) > 0 {
		s.Undo.add("no class-map type qos match-any smallfirst-control")
	}
	s.Undo.add("no class-map type qos match-any smallfirst-small", "end")
	return s
}
