// Package ovs is the "ovsdb" driver. It gives an Open vSwitch that acts as a physical switch two
// queues on each port, and the flows that choose between them by DSCP.
package ovs

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	queueOwner = queues.Owner("switch")
	// maxRounds is ample for the steps of one change: rows, then flows, then rows again.
	maxRounds                = 8
	minLinkRate, maxLinkRate = policy.Mbit, 10_000 * policy.Gbit
)

// Validate checks the fields that only this driver understands.
func Validate(config spec.SwitchConfig) error {
	fields := []string{"link_rate_bps"}
	switch scheme, rest, _ := strings.Cut(config.Address, ":"); {
	case scheme == "unix" && filepath.IsAbs(rest) && policy.ValidateName("", rest) == nil:
	case scheme == "tcp" && driver.IsHostPort(rest):
		fields = append(fields, "openflow_port")
	case scheme == "ssl" && driver.IsHostPort(rest):
		fields = append(append(fields, "openflow_port"), driver.TLSFields()...)
	default:
		return driver.FieldErrorf("address", "must be ssl:HOST:PORT, tcp:HOST:PORT or unix:/PATH, such as tcp:192.0.2.1:6640")
	}
	if config.OpenFlowPort < 0 || config.OpenFlowPort > 65000 {
		return driver.FieldErrorf("openflow_port", "must be from 1 to 65000, not %d", config.OpenFlowPort)
	}
	checkRate := func(field string, rate policy.Rate) error {
		if rate != 0 && (rate < minLinkRate || rate > maxLinkRate) {
			return driver.FieldErrorf(field, "must be from %v to %v, not %v", minLinkRate, maxLinkRate, rate)
		}
		return nil
	}
	err := checkRate("link_rate_bps", config.LinkRate)
	for i, port := range config.Ports {
		err = cmp.Or(err, checkRate(fmt.Sprintf("ports[%d].link_rate_bps", i), port.LinkRate))
	}
	return cmp.Or(err, driver.RefuseOtherFields(config, fields...), driver.ValidateTLS(config))
}

// device is an Open vSwitch that acts as a switch: it queues by tag, and meters nothing. All its
// rows and flows bear our mark, so its ledger lists only the bridges that have flows of ours.
type device struct {
	config spec.SwitchConfig
	login  driver.Login
	// scheme is unix, tcp or ssl. endpoint is the socket's path, or the IP address that answered.
	scheme, endpoint string
	db               *ovsdb.Client
	bridges          map[string]*ofctl.Conn
}

// Connect returns a connection to the switch, which the caller closes.
func Connect(ctx context.Context, config spec.SwitchConfig, l driver.Login) (driver.Device, error) {
	d := &device{config: config, login: l, bridges: map[string]*ofctl.Conn{}}
	d.scheme, d.endpoint, _ = strings.Cut(config.Address, ":")
	if host, _, err := net.SplitHostPort(d.endpoint); err == nil {
		l.TLS.ServerName = cmp.Or(l.TLS.ServerName, host)
	}
	conn, err := d.dial(ctx, d.endpoint)
	if err != nil {
		return nil, err
	}
	if peer, isTCP := conn.RemoteAddr().(*net.TCPAddr); isTCP {
		d.endpoint = peer.IP.String()
	}
	d.db = ovsdb.NewClient(conn)
	if err := d.db.Monitor(ctx); err != nil {
		d.db.Close()
		return nil, err
	}
	return d, nil
}

func (d *device) dial(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, driver.ReadTimeout)
	defer cancel()
	if d.scheme == "ssl" {
		return (&tls.Dialer{Config: d.login.TLS}).DialContext(ctx, "tcp", address)
	}
	return new(net.Dialer).DialContext(ctx, d.scheme, address)
}

func (d *device) Close() error {
	for _, conn := range d.bridges {
		conn.Close()
	}
	d.db.Close()
	return nil
}

// A switchPort is a port of the goal, found in the database.
type switchPort struct {
	spec.SwitchPort
	id, bridge ovsdb.UUID
	// numbers are its OpenFlow ports: several for a bond, and none while its device is missing.
	numbers []uint32
}

func (d *device) findPorts(db ovsdb.Database, g driver.Goal) ([]switchPort, error) {
	byName := map[string]switchPort{}
	for bridge, row := range db.Bridges {
		for _, id := range row.Ports {
			byName[db.Ports[id].Name] = switchPort{id: id, bridge: bridge}
		}
	}
	var ports []switchPort
	for _, wanted := range g.Ports {
		port, found := byName[wanted.Name]
		if !found {
			return nil, fmt.Errorf("the switch has no port %s", wanted.Name)
		}
		var speed policy.Rate
		for _, id := range db.Ports[port.id].Interfaces {
			member := db.Interfaces[id]
			speed = max(speed, policy.Rate(member.LinkSpeed.First()))
			if number := member.OFPort.First(); number > 0 && number < firstReservedPort {
				port.numbers = append(port.numbers, uint32(number))
			}
		}
		// A link that is down reports no speed, and keeps the one that it had.
		var had policy.Rate
		_, _ = fmt.Sscan(db.QoS[db.Ports[port.id].QoS.First()].OtherConfig["max-rate"], &had)
		port.SwitchPort = wanted
		port.LinkRate = cmp.Or(wanted.LinkRate, d.config.LinkRate, speed, had)
		switch {
		case queueOwner.Foreign(db, port.id):
			return nil, driver.Conflictf("port %s already has a QoS row; clear it, or leave the port out", port.Name)
		case port.LinkRate <= 0:
			return nil, fmt.Errorf("port %s reports no speed, and a guess could slow it; give link_rate_bps", port.Name)
		case port.LinkRate > queues.MaxRate(db):
			return nil, fmt.Errorf("before release 3.2, Open vSwitch cannot queue on port %s at %v without slowing it", port.Name, port.LinkRate)
		}
		ports = append(ports, port)
	}
	return ports, nil
}

// A changeRound is the differences that can be seen now, and the steps that can be taken now.
type changeRound struct {
	driver.Survey
	operations []ovsdb.Operation
	flowSteps  []func(context.Context) error
}

func (r *changeRound) note(action, target, value string) {
	r.Changes = append(r.Changes, status.SwitchChange{Action: action, Target: target, Value: value})
}

func (d *device) Survey(ctx context.Context, g driver.Goal, marked driver.Ledger) (driver.Survey, error) {
	round, err := d.inspect(ctx, g, marked)
	round.Apply = func(ctx context.Context) error {
		for range maxRounds {
			next, err := d.inspect(ctx, g, marked)
			if err != nil || len(next.Changes) == 0 {
				return err
			}
			if err := d.applyRound(ctx, next); err != nil && !errors.Is(err, ovsdb.ErrConflict) {
				return err
			}
		}
		return errors.New("the switch's database keeps changing")
	}
	return round.Survey, err
}

func (d *device) inspect(ctx context.Context, g driver.Goal, marked driver.Ledger) (changeRound, error) {
	db := d.db.Snapshot()
	round := changeRound{Survey: driver.Survey{Ledger: driver.Ledger{}}}
	ports, err := d.findPorts(db, g)
	if err != nil {
		return round, err
	}
	planQueues(&round, db, ports)

	wanted := 0
	byName := func(a, b ovsdb.UUID) int { return strings.Compare(db.Bridges[a].Name, db.Bridges[b].Name) }
	for _, id := range slices.SortedFunc(maps.Keys(db.Bridges), byName) {
		b := switchBridge{device: d, db: db, id: id, Bridge: db.Bridges[id], index: wanted}
		b.ports = slices.DeleteFunc(slices.Clone(ports), func(p switchPort) bool { return p.bridge != id })
		if len(b.ports) > 0 {
			wanted++
		}
		if err := b.inspect(ctx, &round, g.Tags, marked); err != nil {
			return round, fmt.Errorf("bridge %s: %w", b.Name, err)
		}
	}
	return round, nil
}

func planQueues(round *changeRound, db ovsdb.Database, ports []switchPort) {
	wants := map[ovsdb.UUID]queues.Want{}
	for _, port := range ports {
		wants[port.id] = queues.Want{Rate: port.LinkRate}
		qos, action := db.Ports[port.id].QoS, driver.ActionAdd
		if len(qos) > 0 {
			action = driver.ActionChange
		}
		if db.QoS[qos.First()].OtherConfig["max-rate"] != fmt.Sprint(int64(port.LinkRate)) {
			round.note(action, "QoS of port "+port.Name, fmt.Sprintf("linux-htb at %v, small first", port.LinkRate))
		}
	}
	for _, id := range slices.Sorted(maps.Keys(db.Ports)) {
		if _, wanted := wants[id]; !wanted && len(db.Ports[id].QoS) > 0 && !queueOwner.Foreign(db, id) {
			round.note(driver.ActionRemove, "QoS of port "+db.Ports[id].Name, "")
		}
	}
	if round.operations = queueOwner.Plan(db, wants); len(round.operations) > 0 && len(round.Changes) == 0 {
		round.note(driver.ActionChange, "our QoS and Queue rows", "")
	}
}

// applyRound makes a round's changes, and waits until ovs-vswitchd has acted on them.
func (d *device) applyRound(ctx context.Context, round changeRound) error {
	if len(round.operations) > 0 {
		root, _ := d.db.Snapshot().Root()
		if err := d.db.Transact(ctx, append(round.operations, ovsdb.Increment("Open_vSwitch", root, "next_cfg"))...); err != nil {
			return err
		}
		if err := d.awaitSwitch(ctx); err != nil {
			return err
		}
	}
	for _, step := range round.flowSteps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (d *device) awaitSwitch(ctx context.Context) error {
	_, root := d.db.Snapshot().Root()
	for wanted := root.NextCfg; root.CurCfg < wanted; _, root = d.db.Snapshot().Root() {
		select {
		case <-d.db.Changed():
		case <-d.db.Done():
			return d.db.Err()
		case <-ctx.Done():
			return errors.New("ovs-vswitchd did not act on the change in time")
		}
	}
	return nil
}

func (d *device) Counters(ctx context.Context, g driver.Goal) ([]status.QueueCounter, error) {
	db := d.db.Snapshot()
	ports, err := d.findPorts(db, g)
	if err != nil {
		return nil, err
	}
	stats := map[string][]ofctl.QueueStats{}
	for bridge, conn := range d.bridges {
		if stats[bridge], err = conn.QueueStats(ctx); err != nil {
			return nil, err
		}
	}
	var counters []status.QueueCounter
	for _, port := range ports {
		add := func(class policy.Class, queue uint32) {
			sum := status.QueueCounter{Port: port.Name, Class: class}
			for _, s := range stats[db.Bridges[port.bridge].Name] {
				if s.Queue == queue && slices.Contains(port.numbers, s.Port) {
					sum.Packets, sum.Bytes, sum.Dropped = sum.Packets+s.Packets, sum.Bytes+s.Bytes, sum.Dropped+s.Dropped
				}
			}
			counters = append(counters, sum)
		}
		add(policy.Small, queues.Small)
		add(policy.Large, queues.Large)
	}
	return counters, nil
}
