package fakeswitch

// Faults are what is wrong with a host. The zero value is a healthy one.
type Faults struct {
	// Frozen keeps ovs-vswitchd from acting on changes to the database.
	Frozen bool
	// Silent loses all that the host sends.
	Silent bool
	// ReadOnly has the database refuse every transaction.
	ReadOnly bool
	// Unreachable names the bridges that drop their OpenFlow connections, and make no more.
	Unreachable []string
	// PatchError, unless empty, is why new patch ports cannot be made.
	PatchError string
	// NoMeters and NoTimeouts are for a datapath that lacks meters, or conntrack's timeout policies.
	NoMeters, NoTimeouts bool
	// MeterLimit and FlowLimit, unless zero, are the room for meters, and for flows in table 0 of Bridge.
	MeterLimit, FlowLimit int
}

// SetFaults replaces the host's faults.
func (h *Host) SetFaults(faults Faults) { h.change(func() { h.faults = faults }) }

// Restart starts ovs-vswitchd anew, without flows or meters.
func (h *Host) Restart() { h.change(func() { h.restart(false) }) }

// Reload is Restart with ovs-save, which restores the flows of each bridge that had no meters.
func (h *Host) Reload() { h.change(func() { h.restart(true) }) }

func (h *Host) restart(saveFlows bool) {
	h.hangUp(func(r route) bool { return r.bridge != nil })
	for id, old := range h.bridges {
		b := newBridge(old.name, old.datapathID)
		if b.lastPort = old.lastPort; saveFlows && len(old.meters) == 0 {
			for key, f := range old.flows {
				b.flows[key] = f.withPackets(0)
			}
		}
		h.bridges[id] = b
	}
	h.zones, h.lostQoS = nil, nil
}

// ReplaceQdisc takes a port's queues away behind the database's back, as tc does.
func (h *Host) ReplaceQdisc(port string) {
	h.change(func() { h.lostQoS = append(h.lostQoS, text(h.db.get(h.db.find("Port", port), "qos"))) })
}
