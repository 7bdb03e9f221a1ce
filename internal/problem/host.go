package problem

import (
	"net/netip"

	"github.com/smallfirst/smallfirst/internal/status"
)

// setSystemID also writes the file from which ovs-ctl sets the id at each start.
func setSystemID(shellValue string) string {
	return `id=` + shellValue + `; echo "$id" | install -D -m 644 /dev/stdin "${OVS_SYSCONFDIR:-/etc}/openvswitch/system-id.conf"` +
		` && ovs-vsctl set open_vswitch . external_ids:system-id="\"$id\""`
}

const randomUUID = "$(cat /proc/sys/kernel/random/uuid)"

// DuplicateName is for the host that has a name, and for the one that comes second.
func DuplicateName(name string, first, second netip.Addr) status.HostProblem {
	return newProblem("duplicate_name", "", setSystemID(randomUUID),
		"the hosts at %s and %s are both called %s, so the second is turned away; give that one another name", first, second, name)
}

// BadName is for a system-id that cannot name a host.
func BadName(err error) status.HostProblem {
	return newProblem("bad_name", "", setSystemID(randomUUID), "%v", err)
}

// WrongCertificate is for a host whose certificate names another.
func WrongCertificate(name, certified string) status.HostProblem {
	return newProblem("wrong_certificate", "", setSystemID(ShellWord(certified)),
		"its name is %q, but its certificate is for %q; rename the host or, if something else relies on its name, issue a certificate for that",
		name, certified)
}

// Handshake is for a peer with which no TLS session came about.
func Handshake(err error) status.HostProblem {
	return newProblem("tls_handshake", "",
		"use an ssl: manager, and give ovs-vsctl set-ssl a certificate that the controller's --ovs-ca has signed, and the CA of the controller's own",
		"no TLS session came about: %v", err)
}

// NotOVSDB is for a peer that did not answer as ovsdb-server does.
func NotOVSDB(err error) status.HostProblem {
	return newProblem("not_ovsdb", "", "use a tcp: manager for a controller without --ovs-cert, and the port of its --ovsdb-listen",
		"its database could not be read: %v", err)
}

// TooManyHosts is for a host beyond a controller's limit.
func TooManyHosts(limit int) status.HostProblem {
	return newProblem("too_many_hosts", "", "restart smallfirst serve with a higher --max-hosts", "the controller has its limit of %d hosts", limit)
}

// InBand is for a manager that is, or may be, ours, and that we may not take out of band.
func InBand(target string) status.HostProblem {
	return newProblem("in_band", "", command("ovs-vsctl set manager %s connection_mode=out-of-band", target),
		"manager %s is in band, so every bridge has hidden flows that let a guest past its firewall by forging that address", target)
}

// CutOff is for a host that fell silent just after its manager was taken out of band.
func CutOff(address netip.Addr) status.HostProblem {
	// The userspace datapath can keep a cached flow that drops the connection, for as long as the host redials.
	return newProblem("cut_off", "",
		"let ARP, and TCP between the host and the controller, through the flows of the bridge that has the host's address; then run ovs-appctl revalidator/purge",
		"the host at %s fell silent as its manager went out of band; it seems that only in-band control let its own traffic through", address)
}

// Adjusted is for thresholds that had to be assumed or raised. It needs no remedy.
func Adjusted(notes string) status.HostProblem {
	return newProblem("thresholds_adjusted", "", "", "%s", notes)
}

// Database is for a transaction that the host refused.
func Database(err error) status.HostProblem {
	return newProblem("ovsdb_error", "", "see ovsdb-server.log on the host", "%v", err)
}
