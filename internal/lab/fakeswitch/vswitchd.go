package fakeswitch

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
)

// vswitchd is what ovs-vswitchd has made of the database.
type vswitchd struct {
	// bridges are by the id of their row.
	bridges    map[string]*bridge
	lastBridge uint64
	// zones are by the type of datapath and the zone's number.
	zones map[[2]string]zone
	// lostQoS holds the rows whose qdisc someone has replaced.
	lostQoS []string
}

type zone struct {
	policy  string
	inForce bool
}

func (h *Host) reconfigure() {
	ids := texts(h.db.get(h.db.root, "bridges"))
	maps.DeleteFunc(h.bridges, func(id string, _ *bridge) bool { return !slices.Contains(ids, id) })
	for _, id := range ids {
		if h.bridges[id] == nil {
			h.lastBridge++
			h.bridges[id] = newBridge(text(h.db.get(id, "name")), uint64(h.number)<<16|h.lastBridge)
		}
		h.configureBridge(id, h.bridges[id])
	}
	h.configureZones()
	h.db.set(h.db.root, row{"cur_cfg": integer(number(h.db.get(h.db.root, "next_cfg")))})
}

func (h *Host) configureBridge(id string, b *bridge) {
	if stated, err := strconv.ParseUint(entries(h.db.get(id, "other_config"))["datapath-id"], 16, 64); err == nil && stated != b.datapathID {
		b.datapathID = stated
		h.hangUp(func(r route) bool { return r.bridge == b })
	}
	h.db.set(id, row{"datapath_id": fmt.Sprintf("%016x", b.datapathID)})
	b.routes, b.queues = nil, nil
	if protocols := texts(h.db.get(id, "protocols")); len(protocols) == 0 || slices.Contains(protocols, "OpenFlow15") {
		for _, controller := range texts(h.db.get(id, "controller")) {
			b.routes = append(b.routes, route{controller, text(h.db.get(controller, "target")), b})
		}
	}
	for _, port := range texts(h.db.get(id, "ports")) {
		for _, iface := range texts(h.db.get(port, "interfaces")) {
			h.configureInterface(b, iface)
			if qos := text(h.db.get(port, "qos")); qos != "" && !slices.Contains(h.lostQoS, qos) {
				for queue := range entries(h.db.get(qos, "queues")) {
					b.queues = append(b.queues, [2]uint32{uint32(number(h.db.get(iface, "ofport"))), uint32(number(queue))})
				}
			}
		}
	}
}

func (h *Host) configureInterface(b *bridge, id string) {
	const localPort, highestAutomatic = 0xfffe, 0x7fff
	switch {
	case number(h.db.get(id, "ofport")) > 0:
	case h.faults.PatchError != "" && text(h.db.get(id, "type")) == "patch":
		h.db.set(id, row{"ofport": integer(-1), "error": h.faults.PatchError})
	case text(h.db.get(id, "name")) == b.name:
		h.db.set(id, row{"ofport": integer(localPort)})
	default:
		ofport := cmp.Or(number(h.db.get(id, "ofport_request")), b.lastPort+1)
		if ofport <= highestAutomatic {
			b.lastPort = max(b.lastPort, ofport)
		}
		h.db.set(id, row{"ofport": integer(ofport), "error": setOf()})
	}
}

// configureZones has the fault of releases from 3.3: a zone that is new to ovs-vswitchd
// does not get the timeouts that it comes with.
func (h *Host) configureZones() {
	zones := map[[2]string]zone{}
	for kind, datapath := range entries(h.db.get(h.db.root, "datapaths")) {
		h.db.set(datapath, row{"capabilities": mapOf("ct_timeout", strconv.FormatBool(!h.faults.NoTimeouts))})
		for zoneNumber, id := range entries(h.db.get(datapath, "ct_zones")) {
			key, policy := [2]string{kind, zoneNumber}, text(h.db.get(id, "timeout_policy"))
			old, known := h.zones[key]
			passedOn := !h.release.has("CT_Zone", "limit") || known && (old.inForce || old.policy != policy)
			zones[key] = zone{policy, policy != "" && passedOn}
		}
	}
	h.zones = zones
}

// Zones counts the conntrack zones that ovs-vswitchd knows, and those whose timeouts are in force.
func (h *Host) Zones() (all, withTimeouts int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, z := range h.zones {
		if z.inForce {
			withTimeouts++
		}
	}
	return len(h.zones), withTimeouts
}

// bridgeCalled is nil if there is none.
func (h *Host) bridgeCalled(name string) *bridge {
	for _, b := range h.bridges {
		if b.name == name {
			return b
		}
	}
	return nil
}
