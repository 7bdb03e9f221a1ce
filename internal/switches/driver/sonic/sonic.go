// Package sonic is the "sonic" driver. It edits the QoS tables of SONiC's CONFIG_DB over gNMI.
package sonic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	pb "github.com/openconfig/gnmi/proto/gnmi"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
	"github.com/smallfirst/smallfirst/policy"
)

// SONiC's stock maps put DSCP 46 in traffic class and queue 5, and network control above it.
const (
	smallClass, controlClass, topClass = 5, 6, 7
	stockSmallDSCP                     = 46
)

// Validate checks the fields that only this driver understands.
func Validate(config spec.SwitchConfig) error {
	for i, port := range config.Ports {
		// The switch turns a path into a JSON pointer without escaping it.
		if strings.Contains(port.Name, "/") {
			return driver.FieldErrorf(fmt.Sprintf("ports[%d].name", i), "must be the port's name in CONFIG_DB, such as Ethernet0, not its alias %s", port.Name)
		}
	}
	return gnmi.Validate(config)
}

type device struct {
	*gnmi.Conn
	// largeQueues are the queues that the latest survey found bulk traffic to use.
	largeQueues []string
}

// Connect returns a connection to the switch, which the caller closes.
func Connect(_ context.Context, config spec.SwitchConfig, l driver.Login) (driver.Device, error) {
	conn, err := gnmi.Dial(config, l, "sonic-db")
	if err != nil {
		return nil, err
	}
	return &device{Conn: conn}, nil
}

func (d *device) Survey(ctx context.Context, g driver.Goal, displaced driver.Ledger) (driver.Survey, error) {
	have := configDB{}
	// One missing table fails a whole request, so each has its own.
	for _, table := range append(writtenTables(), "PORT") {
		root, err := d.Get(ctx, pb.GetRequest_ALL, configDBPath().To(table))
		if err != nil {
			return driver.Survey{}, err
		}
		have[table] = root.At(configDBPath().To(table))
	}
	// SONiC answers NotFound to any failure to read, which must not pass for an empty switch.
	if len(have["PORT"]) == 0 {
		return driver.Survey{}, errors.New("CONFIG_DB shows no ports: the switch is still starting, has several ASICs, or does not serve the sonic-db origin")
	}
	return d.plan(have, g, displaced)
}

// plan works out what CONFIG_DB would be without us, adds the goal to that, and compares.
func (d *device) plan(have configDB, g driver.Goal, displaced driver.Ledger) (driver.Survey, error) {
	base := have.without(displaced)
	e := &configEdit{base: base, want: base.clone(), displaced: displaced, ledger: driver.Ledger{}}
	for _, port := range g.Ports {
		if have.row("PORT", port.Name) == nil {
			return driver.Survey{}, fmt.Errorf("the switch has no port %s", port.Name)
		}
		if err := cmp.Or(e.schedule(port.Name), e.classify(port, g.Tags)); err != nil {
			return driver.Survey{}, err
		}
	}
	d.largeQueues = e.largeQueues
	set := gnmi.NewEdit(d.Conn)
	have.diff(e.want, set)
	return driver.Survey{Changes: set.Changes, Warnings: g.KeptDSCPWarning(), Ledger: e.ledger, Apply: set.Apply}, nil
}

// A configEdit builds want from base, which is the switch without us.
type configEdit struct {
	base, want configDB
	// displaced is the stored ledger, and ledger the one that will hold after the edit.
	displaced, ledger driver.Ledger
	largeQueues       []string
}

// bind points a field at a row of ours, and notes what it held.
func (e *configEdit) bind(table, key, field, name string) error {
	setting, current := table+"/"+key+"/"+field, e.base.row(table, key).Text(field)
	before, wasOurs := e.displaced[setting]
	if wasOurs && current != "" && current != before {
		return driver.Conflictf("someone has changed %s to %s; remove that, or leave the port out", setting, current)
	}
	e.ledger[setting] = cmp.Or(current, before)
	e.want.set(table, key, field, name)
	return nil
}

// schedule makes the small queue strict, and those above it too, or it would starve them.
func (e *configEdit) schedule(port string) error {
	for queue := smallClass; queue <= topClass; queue++ {
		key := fmt.Sprintf("%s|%d", port, queue)
		if shared := e.base.sharedQueueRow(port, queue); shared != "" {
			return driver.Conflictf("QUEUE|%s covers %s along with other queues; give each a row of its own", shared, key)
		}
		name := e.base.row("QUEUE", key).Text("scheduler")
		scheduler := e.base.row("SCHEDULER", name)
		switch {
		case queue == smallClass && e.base.lossless(port, queue):
			return driver.Conflictf("queue %s is lossless (pfc_enable)", key)
		case scheduler.Text("type") == "STRICT":
			continue
		case scheduler["cir"] != nil || scheduler["pir"] != nil:
			return driver.Conflictf("queue %s is shaped by scheduler %s; make that STRICT, or leave the port out", key, name)
		}
		e.want.set("SCHEDULER", driver.OwnName, "type", "STRICT")
		if err := e.bind("QUEUE", key, "scheduler", driver.OwnName); err != nil {
			return err
		}
	}
	return nil
}

// classify gives a port a copy of its DSCP map with our changes, since other ports share the original.
func (e *configEdit) classify(port spec.SwitchPort, t driver.Tags) error {
	own := e.base.row("PORT_QOS_MAP", port.Name)
	name := cmp.Or(own.Text("dscp_to_tc_map"), e.base.row("PORT_QOS_MAP", "global").Text("dscp_to_tc_map"))
	original := e.base.row("DSCP_TO_TC_MAP", name)
	var classes [driver.DSCPCount]int
	for d := range classes {
		classes[d] = int(min(original.Count(strconv.Itoa(d)), 255))
	}
	large := classes[t.Large]
	if large >= smallClass {
		large = 0
	}
	for d, class := range classes {
		small := slices.Contains(t.Small, d)
		switch {
		case !port.Trust && class >= smallClass, port.Trust && !small && d == t.Large:
			classes[d] = large
		case !port.Trust:
		case small && e.base.lossless(port.Name, class):
			return driver.Conflictf("map %s makes DSCP %d lossless on port %s; choose another small DSCP", name, d, port.Name)
		case small:
			classes[d] = smallClass
		case slices.Contains(t.Control(), d):
			classes[d] = max(class, controlClass)
		case class == smallClass && d != stockSmallDSCP:
			return driver.Conflictf("map %s puts DSCP %d in traffic class %d, which would become strict", name, d, class)
		}
	}

	copyName := driver.OwnName + "-trusted"
	if !port.Trust {
		copyName = driver.OwnName + "-untrusted"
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
func (e *configEdit) mapQueues(port string, largeClass int) error {
	name := e.base.row("PORT_QOS_MAP", port).Text("tc_to_queue_map")
	queues := e.base.row("TC_TO_QUEUE_MAP", name)
	if large := cmp.Or(queues.Text(strconv.Itoa(largeClass)), strconv.Itoa(largeClass)); !slices.Contains(e.largeQueues, large) {
		e.largeQueues = append(e.largeQueues, large)
	}
	if name == "" {
		for class := range topClass + 1 {
			e.want.set("TC_TO_QUEUE_MAP", driver.OwnName, strconv.Itoa(class), strconv.Itoa(class))
		}
		return e.bind("PORT_QOS_MAP", port, "tc_to_queue_map", driver.OwnName)
	}
	for class := range uint64(topClass + 1) {
		queue := queues.Count(strconv.FormatUint(class, 10))
		if (class == smallClass) != (queue == smallClass) || (class > smallClass) != (queue > smallClass) {
			return driver.Conflictf("map %s sends traffic class %d of port %s to queue %d, which upsets the order of control, small and large", name, class, port, queue)
		}
	}
	return nil
}

func (d *device) Counters(ctx context.Context, g driver.Goal) ([]status.QueueCounter, error) {
	db := gnmi.Path{}.To("COUNTERS_DB", "localhost")
	root, err := d.Get(ctx, pb.GetRequest_ALL, db.To("COUNTERS_QUEUE_NAME_MAP"))
	if err != nil {
		return nil, err
	}
	ids := root.At(db.To("COUNTERS_QUEUE_NAME_MAP"))
	var counters []status.QueueCounter
	// rows maps each queue's row to the counter that it adds to.
	rows := map[string]int{}
	for _, port := range g.Ports {
		for _, class := range []policy.Class{policy.Small, policy.Large} {
			queues, found := d.largeQueues, len(rows)
			if class == policy.Small {
				queues = []string{strconv.Itoa(smallClass)}
			}
			for _, queue := range queues {
				if id := ids.Text(port.Name + ":" + queue); id != "" {
					rows[id] = len(counters)
				}
			}
			if len(rows) > found {
				counters = append(counters, status.QueueCounter{Port: port.Name, Class: class})
			}
		}
	}
	var paths []gnmi.Path
	for id := range rows {
		paths = append(paths, db.To("COUNTERS", id))
	}
	if len(paths) == 0 {
		return nil, nil
	}
	if root, err = d.Get(ctx, pb.GetRequest_ALL, paths...); err != nil || len(root) == 0 {
		return nil, err
	}
	for id, i := range rows {
		row := root.At(db.To("COUNTERS", id))
		counters[i].Packets += row.Count("SAI_QUEUE_STAT_PACKETS")
		counters[i].Bytes += row.Count("SAI_QUEUE_STAT_BYTES")
		counters[i].Dropped += row.Count("SAI_QUEUE_STAT_DROPPED_PACKETS")
	}
	return counters, nil
}
