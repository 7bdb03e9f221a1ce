package problem

import (
	"fmt"

	"github.com/smallfirst/smallfirst/internal/status"
)

// Guest is whose packets get no verdict.
type Guest struct{ Bridge, Port, VM string }

// Unparsed is for frames whose IP header the switch cannot reach.
func (g Guest) Unparsed() status.HostProblem {
	return newProblem("unparsed_frames", g.Bridge, "ovs-vsctl set open_vswitch . other_config:vlan-limit=2",
		"%s sends frames that are neither ARP nor IP that Open vSwitch can rewrite, so any DSCP in them is the guest's own; the remedy helps if they have two VLAN tags", g.Port)
}

func (g Guest) untracked(remedy, cause string) status.HostProblem {
	return newProblem("untracked_packets", g.Bridge, remedy, "packets of %s are large although they may be within the rate: %s", g.Port, cause)
}

func (g Guest) pinSmall() string {
	return command("smallfirst overrides set %s --vm %s --pin small", "pin-"+g.VM, g.VM)
}

// NoEntries is for a guest that has used up its conntrack entries, or its allowance of new ones.
func (g Guest) NoEntries(higherLimit int) status.HostProblem {
	return g.untracked(fmt.Sprintf("restart smallfirst serve with --zone-limit=%d", higherLimit),
		"it opens connections faster than conntrack may take them, or its zone is full; if that comes back at a higher limit, see smallfirst-zone-limits in the manual")
}

// NoEntriesAtAnyLimit is NoEntries where the limit cannot be raised much further.
func (g Guest) NoEntriesAtAnyLimit() status.HostProblem {
	return g.untracked(g.pinSmall(), "it opens more connections than conntrack should hold; if you trust the VM, pin it")
}

// TCPNotPickedUp is for a kernel that tracks only connections whose handshake it saw.
func (g Guest) TCPNotPickedUp() status.HostProblem {
	return g.untracked("sysctl -w net.netfilter.nf_conntrack_tcp_loose=1",
		"conntrack calls its TCP invalid, as Linux does where nf_conntrack_tcp_loose is 0; the remedy also lets the host's firewalls pick up connections in mid-stream")
}

// TCPOutOfWindow is for the userspace tracker, which has to see both directions.
func (g Guest) TCPOutOfWindow() status.HostProblem {
	return g.untracked("ovs-appctl dpctl/ct-disable-tcp-seq-chk netdev@ovs-netdev",
		"the userspace datapath calls its TCP invalid, as it does when the other direction takes another path; the remedy also spares the bridge's own firewall that check, until ovs-vswitchd restarts")
}

// UnaskedAnswers is for SYN-ACKs and ping replies whose requests no enrolled bridge saw.
func (g Guest) UnaskedAnswers() status.HostProblem {
	return g.untracked(g.pinSmall(),
		"it answers SYNs or pings that no enrolled bridge of this host has carried; have them come by one or, if you trust the VM, pin it")
}

// Fragments is for packets that conntrack cannot judge at all.
func (g Guest) Fragments() status.HostProblem {
	return g.untracked(g.pinSmall(),
		"it sends IP fragments, or a protocol that conntrack rejects; have it send whole packets or, if you trust the VM, pin it")
}
