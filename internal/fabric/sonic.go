package fabric

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// SONiC's stock maps put DSCP 46 in traffic class and queue 5, and network control above it.
const (
	sonicSmall, sonicControl, sonicTop = 5, 6, 7
	sonicStockSmallDSCP                = 46
)

func checkSONiC(config spec.SwitchConfig) error {
	for i, port := range config.Ports {
		// The switch turns a path into a JSON pointer without escaping it.
		if strings.Contains(port.Name, "/") {
			return fieldErrorf(fmt.Sprintf("ports[%d].name", i), "must be the port's name in CONFIG_DB, such as Ethernet0, not its alias %s", port.Name)
		}
	}
	return checkGNMI(config)
}

type sonicDevice struct {
	*gnmiConn
	// largeQueues are the queues that the latest survey found bulk traffic to use.
	largeQueues []string
}

func connectSONiC(_ context.Context, config spec.SwitchConfig, l login) (device, error) {
	conn, err := dialGNMI(config, l, "sonic-db")
	if err != nil {
		return nil, err
	}
	return &sonicDevice{gnmiConn: conn}, nil
}

func (d *sonicDevice) survey(ctx context.Context, g goal, displaced ledger) (survey, error) {
	have := configDB{}
	// One missing table fails a whole request, so each has its own.
	for _, table := range append(sonicTables(), "PORT") {
		root, err := d.get(ctx, gnmi.GetRequest_ALL, configDBPath().to(table))
		if err != nil {
			return survey{}, err
		}
		have[table] = root.at(configDBPath().to(table))
	}
	// SONiC answers NotFound to any failure to read, which must not pass for an empty switch.
	if len(have["PORT"]) == 0 {
		return survey{}, errors.New("CONFIG_DB shows no ports: the switch is still starting, has several ASICs, or does not serve the sonic-db origin")
	}
	return d.plan(have, g, displaced)
}

// plan works out what CONFIG_DB would be without us, adds the goal to that, and compares.
func (d *sonicDevice) plan(have configDB, g goal, displaced ledger) (survey, error) {
	base := have.without(displaced)
	e := &sonicEdit{base: base, want: base.clone(), displaced: displaced, ledger: ledger{}}
	for _, port := range g.ports {
		if have.row("PORT", port.Name) == nil {
			return survey{}, fmt.Errorf("the switch has no port %s", port.Name)
		}
		if err := cmp.Or(e.schedule(port.Name), e.classify(port, g.tags)); err != nil {
			return survey{}, err
		}
	}
	d.largeQueues = e.largeQueues
	set := &edit{conn: d.gnmiConn}
	have.diff(e.want, set)
	return survey{changes: set.changes, warnings: g.passOnWarning(), ledger: e.ledger, apply: set.apply}, nil
}

// A sonicEdit builds want from base, which is the switch without us.
type sonicEdit struct {
	base, want configDB
	// displaced is the stored ledger, and ledger the one that will hold after the edit.
	displaced, ledger ledger
	largeQueues       []string
}

// bind points a field at a row of ours, and notes what it held.
func (e *sonicEdit) bind(table, key, field, name string) error {
	setting, current := table+"/"+key+"/"+field, e.base.row(table, key).text(field)
	before, wasOurs := e.displaced[setting]
	if wasOurs && current != "" && current != before {
		return conflictf("someone has changed %s to %s; remove that, or leave the port out", setting, current)
	}
	e.ledger[setting] = cmp.Or(current, before)
	e.want.set(table, key, field, name)
	return nil
}

// schedule makes the small queue strict, and those above it too, or it would starve them.
func (e *sonicEdit) schedule(port string) error {
	for queue := sonicSmall; queue <= sonicTop; queue++ {
		key := fmt.Sprintf("%s|%d", port, queue)
		if shared := e.base.sharedQueueRow(port, queue); shared != "" {
			return conflictf("QUEUE|%s covers %s along with other queues; give each a row of its own", shared, key)
		}
		name := e.base.row("QUEUE", key).text("scheduler")
		scheduler := e.base.row("SCHEDULER", name)
		switch {
		case queue == sonicSmall && e.base.lossless(port, queue):
			return conflictf("queue %s is lossless (pfc_enable)", key)
		case scheduler.text("type") == "STRICT":
			continue
		case scheduler["cir"] != nil || scheduler["pir"] != nil:
			return conflictf("queue %s is shaped by scheduler %s; make that STRICT, or leave the port out", key, name)
		}
		e.want.set("SCHEDULER", ownName, "type", "STRICT")
		if err := e.bind("QUEUE", key, "scheduler", ownName); err != nil {
			return err
		}
	}
	return nil
}

// classify gives a port a copy of its DSCP map with our changes, since other ports share the original.
func (e *sonicEdit) classify(port spec.SwitchPort, t tags) error {
	own := e.base.row("PORT_QOS_MAP", port.Name)
	name := cmp.Or(own.text("dscp_to_tc_map"), e.base.row("PORT_QOS_MAP", "global").text("dscp_to_tc_map"))
	original := e.base.row("DSCP_TO_TC_MAP", name)
	var classes [dscpCount]int
	for d := range classes {
		classes[d] = int(min(original.count(strconv.Itoa(d)), 255))
	}
	large := classes[t.Large]
	if large >= sonicSmall {
		large = 0
	}
	for d, class := range classes {
		small := slices.Contains(t.Small, d)
		switch {
		case !port.Trust && class >= sonicSmall, port.Trust && !small && d == t.Large:
			classes[d] = large
		case !port.Trust:
		case small && e.base.lossless(port.Name, class):
			return conflictf("map %s makes DSCP %d lossless on port %s; choose another small DSCP", name, d, port.Name)
		case small:
			classes[d] = sonicSmall
		case slices.Contains(t.control(), d):
			classes[d] = max(class, sonicControl)
		case class == sonicSmall && d != sonicStockSmallDSCP:
			return conflictf("map %s puts DSCP %d in traffic class %d, which would become strict", name, d, class)
		}
	}

	copyName := ownName + "-trusted"
	if !port.Trust {
		copyName = ownName + "-untrusted"
	}
	if name != "" {
		copyName += "-" + shortName(name)
	}
	for d, class := range classes {
		e.want.set("DSCP_TO_TC_MAP", copyName, strconv.Itoa(d), strconv.Itoa(class))
	}
	if err := e.bind("PORT_QOS_MAP", port.Name, "dscp_to_tc_map", copyName); err != nil {
		return err
	}
	return e.mapQueues(port.Name, large)
}

// mapQueues makes sure that the classes from small upwards reach the queues of their numbers.
func (e *sonicEdit) mapQueues(port string, largeClass int) error {
	name := e.base.row("PORT_QOS_MAP", port).text("tc_to_queue_map")
	queues := e.base.row("TC_TO_QUEUE_MAP", name)
	if large := cmp.Or(queues.text(strconv.Itoa(largeClass)), strconv.Itoa(largeClass)); !slices.Contains(e.largeQueues, large) {
		e.largeQueues = append(e.largeQueues, large)
	}
	if name == "" {
		for class := range sonicTop + 1 {
			e.want.set("TC_TO_QUEUE_MAP", ownName, strconv.Itoa(class), strconv.Itoa(class))
		}
		return e.bind("PORT_QOS_MAP", port, "tc_to_queue_map", ownName)
	}
	for class := range uint64(sonicTop + 1) {
		queue := queues.count(strconv.FormatUint(class, 10))
		if (class == sonicSmall) != (queue == sonicSmall) || (class > sonicSmall) != (queue > sonicSmall) {
			return conflictf("map %s sends traffic class %d of port %s to queue %d, which upsets the order of control, small and large", name, class, port, queue)
		}
	}
	return nil
}

func (d *sonicDevice) counters(ctx context.Context, g goal) ([]status.QueueCounter, error) {
	db := path{}.to("COUNTERS_DB", "localhost")
	root, err := d.get(ctx, gnmi.GetRequest_ALL, db.to("COUNTERS_QUEUE_NAME_MAP"))
	if err != nil {
		return nil, err
	}
	ids := root.at(db.to("COUNTERS_QUEUE_NAME_MAP"))
	var counters []status.QueueCounter
	// rows maps each queue's row to the counter that it adds to.
	rows := map[string]int{}
	for _, port := range g.ports {
		for _, class := range []policy.Class{policy.Small, policy.Large} {
			queues, found := d.largeQueues, len(rows)
			if class == policy.Small {
				queues = []string{strconv.Itoa(sonicSmall)}
			}
			for _, queue := range queues {
				if id := ids.text(port.Name + ":" + queue); id != "" {
					rows[id] = len(counters)
				}
			}
			if len(rows) > found {
				counters = append(counters, status.QueueCounter{Port: port.Name, Class: class})
			}
		}
	}
	var paths []path
	for id := range rows {
		paths = append(paths, db.to("COUNTERS", id))
	}
	if len(paths) == 0 {
		return nil, nil
	}
	if root, err = d.get(ctx, gnmi.GetRequest_ALL, paths...); err != nil || len(root) == 0 {
		return nil, err
	}
	for id, i := range rows {
		row := root.at(db.to("COUNTERS", id))
		counters[i].Packets += row.count("SAI_QUEUE_STAT_PACKETS")
		counters[i].Bytes += row.count("SAI_QUEUE_STAT_BYTES")
		counters[i].Dropped += row.count("SAI_QUEUE_STAT_DROPPED_PACKETS")
	}
	return counters, nil
}
