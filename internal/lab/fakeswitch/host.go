// Package fakeswitch is a fake Open vSwitch host, for faults and for scale: it is light enough to
// run by the thousand. It speaks OVSDB and OpenFlow to any number of controllers, makes the
// bridges that its database asks for, and keeps the flows and meters that it is given. It
// forwards nothing, does not check what a flow does, and answers at once.
package fakeswitch

import (
	"context"
	"fmt"
	"net"
	"sync"
)

// Bridge and Uplink are the names of the bridge that a new host has, and of its uplink.
const Bridge, Uplink = "br0", "eth0"

// Host is one ovsdb-server and one ovs-vswitchd. It is safe for concurrent use.
type Host struct {
	number int

	mu      sync.Mutex
	release Release
	faults  Faults
	db      *database
	clients map[*client]bool
	// transactions counts those of all clients.
	transactions int
	// locks lists each lock's holder, and then those who queue for it.
	locks map[string][]*client
	vswitchd
	links
}

// NewHost makes a host of release 3.1 with one enrolled bridge, which has guests on the OpenFlow
// ports from 1 up and a 10 Gbit/s uplink. Each host needs a number of its own.
func NewHost(name string, number, guests int) *Host {
	h := &Host{
		number: number, release: Release31(), db: newDatabase(), clients: map[*client]bool{}, locks: map[string][]*client{},
		vswitchd: vswitchd{bridges: map[string]*bridge{}}, links: links{open: map[route]context.CancelFunc{}},
	}
	ports := []any{h.db.insertPort(Bridge, row{"type": "internal"})}
	for port := 1; port <= guests; port++ {
		marks := mapOf("attached-mac", net.HardwareAddr(guestMAC(port)).String())
		ports = append(ports, h.db.insertPort(GuestPort(port), row{"ofport_request": integer(port), "external_ids": marks}))
	}
	ports = append(ports, h.db.insertPort(Uplink, row{
		"ofport_request": integer(guests + 1), "link_speed": integer(10_000_000_000), "external_ids": mapOf("smallfirst-role", "uplink"),
	}))
	bridge := h.db.insert("Bridge", row{"name": Bridge, "ports": setOf(ports...), "external_ids": mapOf("smallfirst", "true")})
	h.db.set(h.db.root, row{"bridges": bridge, "ovs_version": h.release.Version, "external_ids": mapOf("system-id", name)})
	h.settle()
	return h
}

// GuestPort names a guest's port by its number.
func GuestPort(port int) string { return fmt.Sprint("tap", port) }

func guestMAC(port int) []byte { return []byte{2, 0, 0, 0, byte(port >> 8), byte(port)} }

// Run adds managers, as ovs-vsctl set-manager does. Until ctx ends it keeps the host connected
// to all that its database names.
func (h *Host) Run(ctx context.Context, dial Dialer, managers ...string) {
	h.change(func() {
		h.ctx, h.dial = ctx, dial
		for _, address := range managers {
			h.db.mutate(h.db.root, "manager_options", "insert", h.db.insert("Manager", row{"target": "tcp:" + address}))
		}
	})
	<-ctx.Done()
	h.change(func() { h.dial = nil })
	h.workers.Wait()
}

// change makes an edit that cannot fail, and lets all else follow.
func (h *Host) change(edit func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	edit()
	h.settle()
}

// settle tells the clients of a change and, apart from that, of what ovs-vswitchd makes of it.
func (h *Host) settle() {
	h.publish()
	if !h.faults.Frozen {
		h.reconfigure()
	}
	h.relink()
	h.publish()
}
