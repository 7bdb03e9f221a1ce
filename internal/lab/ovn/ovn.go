// Package ovn runs real OVN in a lab: its two databases and ovn-northd on a machine of their
// own, and an ovn-controller on each host. Geneve needs the kernel datapath.
package ovn

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/smallfirst/smallfirst/internal/lab"
)

// A Cloud is OVN's central part.
type Cloud struct {
	lab          *lab.Lab
	machine      *lab.Machine
	root         string
	north, south string
}

// Start starts the databases and ovn-northd.
func Start(l *lab.Lab) *Cloud {
	root, err := Unpack(l.Context())
	l.Check(err)
	c := &Cloud{lab: l, machine: l.AddMachine("ovn"), root: root}
	dir := l.Dir("ovn")
	c.machine.Env = append(c.machine.Env, "OVN_RUNDIR="+dir, "OVS_RUNDIR="+dir)
	c.north, c.south = c.serve(dir, "nb"), c.serve(dir, "sb")
	c.machine.Start(c.program("ovn-northd"), "--ovnnb-db="+c.north, "--ovnsb-db="+c.south, "-vsyslog:off")
	return c
}

// serve starts one database, and returns its address.
func (c *Cloud) serve(dir, name string) string {
	file, socket := filepath.Join(dir, name+".db"), filepath.Join(dir, name+".sock")
	c.machine.Run("ovsdb-tool", "create", file, filepath.Join(c.root, "usr/share/ovn/ovn-"+name+".ovsschema"))
	c.machine.Start("ovsdb-server", file, "--remote=punix:"+socket, "-vsyslog:off")
	c.lab.Eventually("OVN's database to listen", func() error {
		_, err := os.Stat(socket)
		return err
	})
	return "unix:" + socket
}

func (c *Cloud) program(name string) string { return filepath.Join(c.root, "usr/bin", name) }

// Nbctl runs ovn-nbctl, which must succeed, and returns its output.
func (c *Cloud) Nbctl(args ...string) string {
	return c.machine.Run(c.program("ovn-nbctl"), append([]string{"--db=" + c.north}, args...)...)
}

// Sync waits until every host has the flows for the northbound database as it is now.
func (c *Cloud) Sync() { c.Nbctl("--wait=hv", "sync") }

// A Chassis is a host that OVN drives. Its Bridge is br-int.
type Chassis struct {
	*lab.Bridge
	Controller *lab.Process
}

// AddChassis starts ovn-controller on a host, whose tunnels end at one of the host's addresses.
func (c *Cloud) AddChassis(host *lab.Host, tunnelEnd netip.Addr) *Chassis {
	bridge := host.AddBridge("br-int")
	host.Vsctl("set", "bridge", bridge.Name, "fail_mode=secure", "other_config:disable-in-band=true",
		"--", "set", "open_vswitch", ".", "external_ids:ovn-remote="+c.south,
		"external_ids:ovn-encap-type=geneve", "external_ids:ovn-encap-ip="+tunnelEnd.String())
	host.Env = append(host.Env, "OVN_RUNDIR="+host.RunDir)
	return &Chassis{bridge, host.Start(c.program("ovn-controller"), "unix:"+filepath.Join(host.RunDir, "db.sock"), "-vsyslog:off")}
}

// AddGuest starts a VM whose interface names the logical port of the same name. Bind makes that port.
func (c *Chassis) AddGuest(name string) *lab.Guest {
	// Geneve's headers must fit in the underlay's 1,500 bytes.
	return c.Bridge.AddGuest(name, lab.ExternalID("iface-id", name), lab.MTU(1442))
}

// Bind puts a guest on a logical switch, with port security that holds it to its own addresses.
func (c *Cloud) Bind(guest *lab.Guest, logicalSwitch string) {
	addresses := fmt.Sprint(guest.MAC, " ", guest.IPv4, " ", guest.IPv6)
	c.Nbctl("lsp-add", logicalSwitch, guest.Port,
		"--", "lsp-set-addresses", guest.Port, addresses, "--", "lsp-set-port-security", guest.Port, addresses)
}
