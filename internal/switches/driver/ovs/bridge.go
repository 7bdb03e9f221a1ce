package ovs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/flowset"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// What we take on a bridge: a cookie, a priority in table 0, and a register, whose bit 0 says that a
// packet has its queue. All differ from those of an enrolled host, whose flows come first.
const (
	flowCookie     = 0x5f60 << 48
	flowPriority   = 65532
	queuedRegister = ofctl.Register(13)

	defaultOpenFlowPort = 6654
	firstReservedPort   = 0xff00
	controllerMark      = "smallfirst-switch"
)

// A switchBridge is one bridge of a device, in one snapshot.
type switchBridge struct {
	*device
	ovsdb.Bridge
	db ovsdb.Database
	id ovsdb.UUID
	// ports are those of the goal on this bridge, and index counts the earlier bridges that have any.
	ports []switchPort
	index int
}

// flows picks each packet's queue and hands it back to table 0, where the bridge's own flows forward
// it. With only two queues, network control shares the small one, and so cannot be starved by it.
func (b switchBridge) flows(t driver.Tags) []ofctl.Flow {
	var flows []ofctl.Flow
	for _, port := range b.ports {
		action := ofctl.SetQueue(queues.Small)
		if !port.Trust {
			action = ofctl.Set(ofctl.DSCP(uint8(t.Large)))
		}
		do := ofctl.Apply(ofctl.Set(queuedRegister.Bits(1, 1)), action, ofctl.Resubmit(0))
		for _, number := range port.numbers {
			for _, family := range []uint16{0x0800, 0x86dd} {
				for _, dscp := range slices.Concat(t.Small, t.Control()) {
					match := ofctl.Matching(ofctl.InPort(number), ofctl.EthType(family), ofctl.DSCP(uint8(dscp)), queuedRegister.Bits(0, 1))
					flows = append(flows, ofctl.Flow{Cookie: flowCookie, Priority: flowPriority, Match: match, Do: do})
				}
			}
		}
	}
	return flows
}

func (b switchBridge) inspect(ctx context.Context, round *changeRound, t driver.Tags, marked driver.Ledger) error {
	key, wanted := "bridge/"+b.Name, len(b.ports) > 0
	_, wasMarked := marked[key]
	row := b.controllerRow()
	if wanted {
		round.Ledger[key] = ""
		if len(b.Protocols) > 0 && !slices.Contains(b.Protocols, "OpenFlow15") {
			return fmt.Errorf("allows only %s; add OpenFlow15 to its protocols", strings.Join(b.Protocols, ", "))
		}
		if b.DatapathType == "netdev" {
			round.Warnings = append(round.Warnings, "bridge "+b.Name+" is on the userspace datapath, where only a tc filter on the DSCP leads a packet to the small queue")
		}
		if b.scheme != "unix" && b.db.Controllers[row].Target != b.listener() {
			b.addController(round, row)
			round.note(driver.ActionAdd, "flows of bridge "+b.Name, fmt.Sprintf("%d in table 0", len(b.flows(t))))
			return nil
		}
	} else if row == "" && (!wasMarked || b.scheme != "unix") {
		return nil
	}

	conn, err := b.openFlow(ctx, row)
	if err != nil {
		return err
	}
	all, err := conn.Flows(ctx, ofctl.Selection{})
	if err != nil {
		return err
	}
	if wanted {
		if err := b.checkOthers(round, all); err != nil {
			return err
		}
	}
	remove, add := flowset.Diff(ownFlows(all), b.flows(t))
	if len(add) > 0 {
		round.note(driver.ActionAdd, "flows of bridge "+b.Name, fmt.Sprintf("%d in table 0", len(add)))
	}
	if len(remove) > 0 {
		round.note(driver.ActionRemove, "flows of bridge "+b.Name, fmt.Sprintf("%d in table 0", len(remove)))
	}
	if len(remove)+len(add) > 0 {
		round.flowSteps = append(round.flowSteps, func(ctx context.Context) error { return conn.ChangeFlows(ctx, remove, add) })
	}
	if row != "" && (!wanted || b.scheme == "unix") {
		round.note(driver.ActionRemove, "service controller of bridge "+b.Name, "")
		// The row goes last, since the flows are removed through it.
		if len(remove) == 0 {
			round.operations = append(round.operations, ovsdb.Remove("Bridge", b.id, "controller", ovsdb.Set[ovsdb.UUID]{row}))
		}
	}
	return nil
}

func ownFlows(all []ofctl.FlowStats) (own []ofctl.Flow) {
	for _, flow := range all {
		if flow.Cookie == flowCookie {
			own = append(own, flow.Flow)
		}
	}
	return own
}

// checkOthers makes sure that our flows cannot change what the bridge's own do.
func (b switchBridge) checkOthers(round *changeRound, all []ofctl.FlowStats) error {
	catchAll, above := false, 0
	for _, flow := range all {
		switch {
		case flow.Cookie == flowCookie:
		case slices.Contains(flow.Uses().Registers, queuedRegister):
			return driver.Conflictf("a flow in table %d, with cookie %#x, uses reg%d", flow.Table, flow.Cookie, queuedRegister)
		case flow.Table == 0:
			catchAll = catchAll || flow.Match == ofctl.Match{}
			if flow.Priority >= flowPriority {
				above++
			}
		}
	}
	if above > 0 {
		round.Warnings = append(round.Warnings, fmt.Sprintf("%d flows of bridge %s have priority %d or more, and may see packets before ours", above, b.Name, flowPriority))
	}
	// Open vSwitch tells an OpenFlow 1.0 controller of a miss, but not of a miss after a resubmit.
	primary := slices.ContainsFunc(b.Controllers, func(id ovsdb.UUID) bool {
		c := b.db.Controllers[id]
		return c.Type.First() == "primary" || c.Type.First() == "" && !strings.HasPrefix(c.Target, "p")
	})
	if primary && !catchAll {
		return errors.New("it has a controller but no flow for a miss in table 0, so that controller would lose packets; add one")
	}
	return nil
}

func (b switchBridge) controllerRow() ovsdb.UUID {
	for _, id := range b.Controllers {
		if b.db.Controllers[id].ExternalIDs[controllerMark] == "true" {
			return id
		}
	}
	return ""
}

// listener is where the bridge should take our OpenFlow connections: on the address of its
// OVSDB, and with TLS if that has it.
func (b switchBridge) listener() string {
	ip := b.endpoint
	if strings.Contains(ip, ":") {
		ip = "[" + ip + "]"
	}
	return fmt.Sprintf("p%s:%d:%s", b.scheme, cmp.Or(b.config.OpenFlowPort, defaultOpenFlowPort)+b.index, ip)
}

// addController adds a service controller, which unlike a primary one leaves the bridge's flows alone.
func (b switchBridge) addController(round *changeRound, old ovsdb.UUID) {
	round.note(driver.ActionAdd, "service controller of bridge "+b.Name, b.listener())
	if old != "" {
		round.operations = append(round.operations, ovsdb.Update("Controller", old, ovsdb.Row{"target": b.listener()}))
		return
	}
	name := "controller" + strconv.Itoa(b.index)
	round.operations = append(round.operations,
		ovsdb.Insert("Controller", name, ovsdb.Row{
			"target": b.listener(), "type": "service", "connection_mode": "out-of-band", "external_ids": ovsdb.Strings{controllerMark: "true"},
		}),
		ovsdb.Add("Bridge", b.id, "controller", ovsdb.Set[ovsdb.UUID]{ovsdb.Named(name)}))
}

func (b switchBridge) openFlow(ctx context.Context, row ovsdb.UUID) (*ofctl.Conn, error) {
	if conn := b.bridges[b.Name]; conn != nil && conn.Err() == nil {
		return conn, nil
	}
	address := filepath.Join(filepath.Dir(b.endpoint), filepath.Base(b.Name)+".mgmt")
	if b.scheme != "unix" {
		_, rest, _ := strings.Cut(b.db.Controllers[row].Target, ":")
		port, _, _ := strings.Cut(rest, ":")
		address = net.JoinHostPort(b.endpoint, port)
	}
	socket, err := b.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	conn, err := ofctl.Open(ctx, socket)
	if err != nil {
		return nil, err
	}
	if fmt.Sprintf("%016x", conn.DatapathID()) != b.DatapathID.First() {
		conn.Close()
		return nil, fmt.Errorf("another bridge answers at %s; choose another openflow_port", address)
	}
	b.bridges[b.Name] = conn
	return conn, nil
}
