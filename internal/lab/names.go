package lab

import (
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/binaries"
	"github.com/smallfirst/smallfirst/internal/lab/capture"
	"github.com/smallfirst/smallfirst/internal/lab/process"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
	"github.com/smallfirst/smallfirst/internal/lab/topology"
	"github.com/smallfirst/smallfirst/internal/lab/traffic"
)

// What a lab is made of.
type (
	Lab        = topology.Lab
	Namespace  = topology.Namespace
	Interface  = topology.Interface
	Machine    = topology.Machine
	Host       = topology.Host
	Bridge     = topology.Bridge
	Guest      = topology.Guest
	Endpoint   = topology.Endpoint
	Fabric     = topology.Fabric
	Controller = topology.Controller
	Agent      = topology.Agent
	Datapath   = topology.Datapath
	Option     = topology.Option
	Process    = process.Process
	Priority   = process.Priority
)

// What it sends.
type (
	Traffic  = traffic.Traffic
	Stream   = traffic.Stream
	Delivery = traffic.Delivery
	// Addressed is an *Endpoint or a *Guest.
	Addressed = traffic.Endpoint
)

// What it sees on the wire.
type (
	Capture  = capture.Capture
	Packets  = capture.Packets
	Packet   = capture.Packet
	Header   = capture.Header
	Protocol = capture.Protocol
)

const (
	UDP  = capture.UDP
	TCP  = capture.TCP
	Ping = capture.Ping

	Userspace   = topology.Userspace
	Kernel      = topology.Kernel
	LinuxBridge = topology.LinuxBridge

	ManagementAddress = topology.ManagementAddress
	DatapathVariable  = topology.DatapathVariable
	BinVariable       = binaries.Variable
	Patience          = scenario.Patience
)

// MTU sets the MTU of a port's cable.
func MTU(mtu int) Option { return topology.MTU(mtu) }

// OFPort asks for a port's OpenFlow number.
func OFPort(number int) Option { return topology.OFPort(number) }

// ExternalID sets a key in the external_ids of a port's interface, as the port is added.
func ExternalID(key, value string) Option { return topology.ExternalID(key, value) }

// Bulk is traffic in full-sized packets at a given rate, until stopped or for a duration.
func Bulk(protocol Protocol, mbps float64, duration time.Duration) Traffic {
	return traffic.Bulk(protocol, mbps, duration)
}

// FindBinary returns the path of one of our commands, such as "smallfirst-host".
func FindBinary(name string) (string, error) { return binaries.Find(name) }
