// Package status holds the documents that describe a fleet: hosts, bridges, pairs,
// problems, rollouts and switches. It is a leaf, so that every layer can speak of them. Package
// api serves them under the same names, so a change here is a change to the REST API.
package status

import (
	"net/netip"
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

// Host is the state of one Open vSwitch instance.
type Host struct {
	Name string `json:"name"`
	// Address is where the host's OVSDB connection comes from.
	Address    string `json:"address,omitempty"`
	OVSVersion string `json:"ovs_version,omitempty"`
	// Controller names the controller that owns the host, or that last did.
	Controller string      `json:"controller,omitempty"`
	Connected  bool        `json:"connected"`
	Mode       policy.Mode `json:"mode,omitempty"`
	// AppliedRevision is the newest revision that every enrolled bridge has confirmed.
	AppliedRevision int64         `json:"applied_revision"`
	Bridges         []Bridge      `json:"bridges"`
	Problems        []HostProblem `json:"problems"`
	Traffic         Traffic       `json:"traffic"`
}

// BridgeState says what smallfirst is doing on a bridge.
type BridgeState string

// The states of a bridge. The host's problems say why one is refused or failing.
const (
	BridgeTagging    BridgeState = "tagging"
	BridgeObserving  BridgeState = "observing"
	BridgeOff        BridgeState = "off"
	BridgeConnecting BridgeState = "connecting"
	BridgeRefused    BridgeState = "refused"
	BridgeFailing    BridgeState = "failing"
	// BridgeLeaving is for a bridge that should hold nothing of ours, and still does.
	BridgeLeaving BridgeState = "leaving"
)

// Bridge is a bridge that is enrolled, or that we have yet to leave.
type Bridge struct {
	Name       string      `json:"name"`
	Datapath   string      `json:"datapath,omitempty"`
	State      BridgeState `json:"state"`
	Guests     []Guest     `json:"guests"`
	Uplinks    []Uplink    `json:"uplinks"`
	Pairs      int         `json:"pairs"`
	LargePairs int         `json:"large_pairs"`
	// Ports lists every port of the bridge, whatever its role.
	Ports []Port `json:"ports"`
	// MeterBridge names the bridge of our own that holds this one's meters.
	MeterBridge string `json:"meter_bridge,omitempty"`
	// Engine is what classifies its guests: "openflow" or "ebpf".
	Engine string `json:"engine,omitempty"`
}

// The engines.
const (
	EngineOpenFlow = "openflow"
	EngineEBPF     = "ebpf"
)

// Port says what smallfirst takes a port for, and why.
type Port struct {
	Name string `json:"name"`
	// Role is guest, uplink or ignore.
	Role   string `json:"role"`
	Reason string `json:"reason"`
}

// Guest is a port whose packets are classified.
type Guest struct {
	Port   string `json:"port"`
	VM     string `json:"vm"`
	Tenant string `json:"tenant,omitempty"`
	// UnparsedPackets counts the packets whose IP header the switch could not reach.
	UnparsedPackets uint64 `json:"unparsed_packets"`
	Pairs           int    `json:"pairs"`
	// Overflowed is set while the guest has more destinations than it may have pairs.
	Overflowed bool `json:"overflowed"`
	// UntrackedPackets counts the packets that left as large, within the rate or not,
	// because conntrack could not carry their verdict.
	UntrackedPackets uint64 `json:"untracked_packets"`
}

// Uplink is a port that leads out of the host.
type Uplink struct {
	Name string `json:"name"`
	// RateBps is the link's speed, 0 if unknown.
	RateBps policy.Rate `json:"rate_bps"`
	// Queues is set when smallfirst's two queues are on the port.
	Queues bool `json:"queues"`
}

// HostProblem is something that keeps a host from working as the policy asks.
type HostProblem struct {
	// Code is a fixed word for the kind of problem, for scripts to match.
	Code    string `json:"code"`
	Bridge  string `json:"bridge,omitempty"`
	Message string `json:"message"`
	// Remedy is what to do, as a command where one will do it.
	Remedy string `json:"remedy,omitempty"`
}

// TurnedAway is a host that keeps dialling a controller, and is not let in.
type TurnedAway struct {
	// Name is empty if the host did not get far enough to give one.
	Name    string `json:"name,omitempty"`
	Address string `json:"address"`
	// Controller names the controller that turned it away.
	Controller string      `json:"controller,omitempty"`
	Time       time.Time   `json:"time"`
	Problem    HostProblem `json:"problem"`
}

// Traffic counts what guests have sent in each class. The counts may start again from zero.
type Traffic struct {
	SmallPackets uint64 `json:"small_packets"`
	SmallBytes   uint64 `json:"small_bytes"`
	LargePackets uint64 `json:"large_packets"`
	LargeBytes   uint64 `json:"large_bytes"`
}

// Pair is all that one guest port sends to one destination.
type Pair struct {
	Host   string `json:"host"`
	Bridge string `json:"bridge"`
	Port   string `json:"port"`
	// Source is the VM on the port, and Tenant its tenant.
	Source string `json:"source"`
	Tenant string `json:"tenant,omitempty"`
	// Destination is a VM if the inventory knows the address, and otherwise the address.
	Destination string       `json:"destination"`
	Addresses   []netip.Addr `json:"addresses,omitempty"`
	Class       policy.Class `json:"class"`
	Packets     uint64       `json:"packets"`
	Bytes       uint64       `json:"bytes"`
	// OverPackets and OverBytes count what found the bucket empty. It was delivered, as large.
	OverPackets uint64 `json:"over_packets"`
	OverBytes   uint64 `json:"over_bytes"`
	// MeterBridge, MeterID and Cookie lead to the pair's meter and flows in the output of ovs-ofctl.
	MeterBridge string      `json:"meter_bridge,omitempty"`
	MeterID     uint32      `json:"meter_id"`
	Cookie      string      `json:"cookie"`
	RateBps     policy.Rate `json:"rate_bps"`
	BurstBytes  policy.Size `json:"burst_bytes"`
	// Override names the override that governs the pair, if one does.
	Override string `json:"override,omitempty"`
}
