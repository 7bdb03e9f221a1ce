package api

import "github.com/smallfirst/smallfirst/internal/status"

// The documents that describe hosts. The OpenAPI document explains each field.
type (
	// Host is the state of one Open vSwitch instance.
	Host = status.Host
	// BridgeState says what smallfirst is doing on a bridge.
	BridgeState = status.BridgeState
	// Bridge is a bridge that is enrolled, or that we have yet to leave.
	Bridge = status.Bridge
	// Port says what smallfirst takes a port for, and why.
	Port = status.Port
	// Guest is a port whose packets are classified.
	Guest = status.Guest
	// Uplink is a port that leads out of the host.
	Uplink = status.Uplink
	// HostProblem is something that keeps a host from working as the policy asks.
	HostProblem = status.HostProblem
	// TurnedAway is a host that keeps dialling a controller, and is not let in.
	TurnedAway = status.TurnedAway
	// Traffic counts what guests have sent in each class.
	Traffic = status.Traffic
	// Pair is all that one guest port sends to one destination.
	Pair = status.Pair
)

// The states of a bridge. The host's problems say why one is refused, failing or still leaving.
const (
	BridgeTagging    = status.BridgeTagging
	BridgeObserving  = status.BridgeObserving
	BridgeOff        = status.BridgeOff
	BridgeConnecting = status.BridgeConnecting
	BridgeRefused    = status.BridgeRefused
	BridgeFailing    = status.BridgeFailing
	BridgeLeaving    = status.BridgeLeaving
)
