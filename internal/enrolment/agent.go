package enrolment

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// AgentOwner owns the rows that keep Open vSwitch off the queues of an agent's uplinks.
const AgentOwner Owner = "agent"

// Agent is a host as its agent sees it. There it is flags that enrol bridges and name uplinks.
type Agent struct {
	Bridges, Uplinks []string
	// LinkRate, unless zero, is the speed of every uplink.
	LinkRate policy.Rate
	Devices  map[int]Device
	// Database is nil unless Open vSwitch has answered.
	Database *ovsdb.Database
	// Link describes an uplink's device.
	Link func(Device) Link
}

// Obstacle is what keeps an agent off a bridge or an interface.
type Obstacle string

// The obstacles.
const (
	Missing Obstacle = "missing"
	// NoDatabase is for a bridge of Open vSwitch whose ports cannot be read.
	NoDatabase Obstacle = "no database"
	// HasOpenFlow is for a bridge that is enrolled with the OpenFlow engine, or that it has yet to leave.
	HasOpenFlow Obstacle = "openflow"
	// NoHook is for packets that pass no ingress hook in the kernel, and Offloaded for those that a NIC forwards.
	NoHook    Obstacle = "no hook"
	Offloaded Obstacle = "offloaded"
)

// TunnelMaker is what made a tunnel, and would undo a change to it.
type TunnelMaker string

// The makers. An operator's own tunnel in Open vSwitch has none.
const (
	MadeByOVN     TunnelMaker = "ovn"
	MadeByNeutron TunnelMaker = "neutron"
	MadeByIPLink  TunnelMaker = "ip-link"
)

// neutronTunnel matches Neutron's names, which end in the remote address or a hash of it.
var neutronTunnel = regexp.MustCompile(`^(vxlan|gre|geneve)-([0-9a-f]{8}|[a-z2-7]{8,11})$`)

type agentReader struct {
	Agent
	db      ovsdb.Database
	byName  map[string]Device
	ovs     []Bridge
	offload bool
}

// Read describes the agent's bridges, which are all enrolled, and no others. An interface's
// Number is the index of its device.
func (a Agent) Read() Host {
	r := agentReader{Agent: a, byName: map[string]Device{}}
	for _, device := range a.Devices {
		r.byName[device.Name] = device
	}
	if a.Database != nil {
		r.db = *a.Database
	}
	host := Read(r.db)
	_, root := r.db.Root()
	r.ovs, r.offload = host.Bridges, strings.EqualFold(root.OtherConfig["hw-offload"], "true")
	host.Agent, host.Bridges = true, nil
	if len(a.Bridges) == 0 {
		return host
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(a.Bridges))) {
		host.Bridges = append(host.Bridges, r.bridge(name))
	}
	ignoreLinksBetween(host.Bridges, a.Devices)
	host.OtherUplinks, host.MissingUplinks = r.otherUplinks()
	return host
}

func (r *agentReader) bridge(name string) Bridge {
	if i := slices.IndexFunc(r.ovs, func(b Bridge) bool { return b.Name == name }); i >= 0 {
		return r.ovsBridge(r.ovs[i])
	}
	b, device := Bridge{Name: name, Enrolled: true}, r.byName[name]
	switch {
	case device.Kind == OVSDevice && r.Database == nil:
		b.Datapath, b.Obstacle = KernelDatapath, NoDatabase
	case device.Kind != LinuxBridge:
		b.Obstacle = Missing
	default:
		b.ID, b.Datapath = strconv.Itoa(device.Index), LinuxDatapath
		for _, member := range r.Devices {
			if member.Master == device.Index {
				b.Ports = append(b.Ports, r.withUplinkRole(member.port()))
			}
		}
		slices.SortFunc(b.Ports, func(x, y Port) int { return cmp.Compare(x.Name, y.Name) })
	}
	return b
}

func (r *agentReader) hasOpenFlow(b Bridge) bool {
	return b.Enrolled || HoldsOpenFlow(r.db, r.db.Bridges[ovsdb.UUID(b.ID)])
}

// HoldsOpenFlow tells whether a bridge has rows of the OpenFlow engine's, which go only after its flows.
func HoldsOpenFlow(db ovsdb.Database, bridge ovsdb.Bridge) bool {
	return bridge.ExternalIDs[KeyZones] != "" ||
		slices.ContainsFunc(bridge.Controllers, func(id ovsdb.UUID) bool { return HostOwner.Owns(db.Controllers[id].ExternalIDs) })
}

func (r *agentReader) ovsBridge(found Bridge) Bridge {
	b := Bridge{ID: found.ID, Name: found.Name, Datapath: found.Datapath, Enrolled: true, Offload: r.offload}
	if r.hasOpenFlow(found) {
		b.Obstacle = HasOpenFlow
	} else if b.Datapath != KernelDatapath {
		b.Obstacle = NoHook
	}
	for _, port := range found.Ports {
		if port = r.ovsPort(port); b.Obstacle == "" {
			port = r.withUplinkRole(port)
		}
		b.Ports = append(b.Ports, port)
	}
	for _, other := range r.patchedTo(found) {
		for _, port := range other.Ports {
			if port = r.ovsPort(port); port.Tunnel && !port.InheritsTag {
				b.TunnelsBeyond = append(b.TunnelsBeyond, port)
			}
		}
	}
	return b
}

// patchedTo lists the bridges, other than the agent's own, that patch ports lead to from a bridge.
func (r *agentReader) patchedTo(first Bridge) []Bridge {
	reached := []Bridge{first}
	for i := 0; i < len(reached); i++ {
		for _, port := range reached[i].Ports {
			if !port.IsPatch() {
				continue
			}
			peer := r.db.Interfaces[ovsdb.UUID(port.Interfaces[0].ID)].Options["peer"]
			for _, other := range r.ovs {
				isNew := !slices.Contains(r.Bridges, other.Name) && !slices.ContainsFunc(reached, func(b Bridge) bool { return b.ID == other.ID })
				if isNew && slices.ContainsFunc(other.Ports, func(p Port) bool { return p.Interfaces[0].Name == peer }) {
					reached = append(reached, other)
				}
			}
		}
	}
	return reached[1:]
}

// ovsPort adds what the kernel knows. It takes no notice of ovs-vswitchd, so that a port keeps
// its program while that restarts.
func (r *agentReader) ovsPort(p Port) Port {
	p.Interfaces = slices.Clone(p.Interfaces)
	for i := range p.Interfaces {
		member := &p.Interfaces[i]
		device, exists := r.byName[member.Name]
		member.Number, member.Kind, member.Speed = uint32(device.Index), device.Kind, 0
		switch {
		case p.Role != Guest:
		case !p.IsKernelDevice():
			member.Obstacle = NoHook
		case exists && r.offload && !device.leadsToGuest():
			member.Obstacle = Offloaded
		}
	}
	switch device := r.byName[p.Name]; {
	case p.IsKernelDevice() && device.isTunnel():
		p.Tunnel, p.InheritsTag, p.TunnelMaker = true, device.InheritsTag, MadeByIPLink
		if p.Why != Marked {
			p.Role, p.Why = Ignore, Tunnel
		}
	case !p.Tunnel:
	case r.db.Ports[ovsdb.UUID(p.ID)].ExternalIDs["ovn-chassis-id"] != "":
		p.TunnelMaker = MadeByOVN
	case neutronTunnel.MatchString(p.Name) && r.db.Interfaces[ovsdb.UUID(p.Interfaces[0].ID)].Options["in_key"] == "flow":
		p.TunnelMaker = MadeByNeutron
	}
	return p
}

// ignoreLinksBetween has each packet classified once where a veth joins two of the agent's bridges,
// as Neutron's hybrid plugging does: on the guest's own port, and at neither end of the veth.
func ignoreLinksBetween(bridges []Bridge, devices map[int]Device) {
	ports := map[int]*Port{}
	for _, b := range bridges {
		for i, port := range b.Ports {
			if index := int(port.Interfaces[0].Number); b.Obstacle == "" && index != 0 {
				ports[index] = &b.Ports[i]
			}
		}
	}
	for index, port := range ports {
		if ports[devices[index].Peer] != nil && port.Role == Guest && port.Why != Marked {
			port.Role, port.Why = Ignore, BetweenBridges
		}
	}
}

// otherUplinks finds those that are on none of the agent's bridges.
func (r *agentReader) otherUplinks() (ports []Port, missing []string) {
	unplaced := map[string]bool{}
	for _, name := range r.Uplinks {
		unplaced[name] = true
	}
	for _, b := range r.ovs {
		for _, port := range b.Ports {
			if !r.names(port) && (len(r.Uplinks) > 0 || port.Role != Uplink || r.hasOpenFlow(b)) {
				continue
			}
			delete(unplaced, port.Name)
			for _, member := range port.Interfaces {
				delete(unplaced, member.Name)
			}
			if !slices.Contains(r.Bridges, b.Name) {
				port = r.withUplinkRole(r.ovsPort(port))
				port.QoS.OpenFlow = r.hasOpenFlow(b)
				ports = append(ports, port)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(unplaced)) {
		device, exists := r.byName[name]
		if master := r.Devices[device.Master]; !exists {
			missing = append(missing, name)
		} else if master.Kind != LinuxBridge || !slices.Contains(r.Bridges, master.Name) {
			ports = append(ports, r.withUplinkRole(device.port()))
		}
	}
	return ports, missing
}

func (r *agentReader) names(p Port) bool {
	return slices.Contains(r.Uplinks, p.Name) ||
		slices.ContainsFunc(p.Interfaces, func(member Interface) bool { return slices.Contains(r.Uplinks, member.Name) })
}

// withUplinkRole makes a port an uplink if a flag says so, and adds to any uplink whose its queues are.
func (r *agentReader) withUplinkRole(p Port) Port {
	if r.names(p) {
		p.Role, p.Why = Uplink, NamedByFlag
	}
	if p.Role != Uplink {
		return p
	}
	if r.LinkRate != 0 {
		p.StatedRate, p.RateError = r.LinkRate, ""
	}
	qos, hasQoS := r.db.QoS[r.db.Ports[ovsdb.UUID(p.ID)].QoS.First()]
	// A linux-noop row, whoever made it, says only that the root qdisc is not Open vSwitch's.
	p.QoS = QoS{Foreign: hasQoS && qos.Type != "linux-noop"}
	for i := range p.Interfaces {
		member := &p.Interfaces[i]
		if r.db.Interfaces[ovsdb.UUID(member.ID)].ExternalIDs["ovn-egress-iface"] == "true" {
			p.QoS.OVN = true
		}
		if device, exists := r.byName[member.Name]; exists {
			link := r.Link(device)
			member.Speed, member.Up, member.Obstacle = link.Speed, device.Up, ""
			if p.QoS.Qdisc == "" && link.ForeignQdisc != "" {
				p.QoS.Qdisc, p.QoS.QdiscOn = link.ForeignQdisc, device.Name
			}
			if p.IsKernelDevice() && !device.queuesPackets() && p.StatedRate == 0 {
				p.Type = device.Kind
			}
		}
	}
	return p
}
