// Package openconfig is the "openconfig" driver. It edits a switch's OpenConfig QoS model over gNMI.
package openconfig

import (
	"cmp"
	"context"
	"maps"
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

// A dialect is how one vendor departs from the plain OpenConfig model, after the vendors' own cases
// in openconfig/featureprofiles.
type dialect struct {
	queues spec.SwitchQueues
	// numbered queues need a queue-id.
	numbered bool
	// Classifiers bind to subinterface 0 with onUnit, and to an entry named PORT.0 with unitEntry.
	onUnit, unitEntry bool
	warning           string
}

func dialects() map[string]dialect {
	own := spec.SwitchQueues{Control: driver.OwnName + "-control", Small: driver.OwnName + "-small", Large: driver.OwnName + "-large"}
	return map[string]dialect{
		"generic": {queues: own},
		"arista": {queues: spec.SwitchQueues{Control: "NC1", Small: "AF4", Large: "BE1"},
			warning: "an Arista switch takes its queues' names from the CLI; they must match NC1, AF4 and BE1, or those given in queues"},
		"cisco":   {queues: own, numbered: true, onUnit: true},
		"juniper": {queues: spec.SwitchQueues{Control: "7", Small: "6", Large: "0"}, onUnit: true, unitEntry: true},
		"nokia":   {queues: own, numbered: true, onUnit: true},
	}
}

// Validate checks the fields that only this driver understands.
func Validate(config spec.SwitchConfig) error {
	d, known := dialects()[cmp.Or(config.Vendor, "generic")]
	if !known {
		return driver.FieldErrorf("vendor", "must be one of %s, not %.40q", strings.Join(slices.Sorted(maps.Keys(dialects())), ", "), config.Vendor)
	}
	given := config.Queues
	control, small, large := cmp.Or(given.Control, d.queues.Control), cmp.Or(given.Small, d.queues.Small), cmp.Or(given.Large, d.queues.Large)
	if control == small || small == large || control == large {
		return driver.FieldErrorf("queues", "must name three different queues")
	}
	return cmp.Or(
		driver.ValidatePlainName("queues.control", control), driver.ValidatePlainName("queues.small", small), driver.ValidatePlainName("queues.large", large),
		gnmi.Validate(config, "vendor", "queues"))
}

// device adds classifiers, forwarding groups and a scheduler policy under our own name, and
// binds them to interfaces that have none. It overwrites nothing of anyone else's, so its ledger lists
// only the entries that it had to create under names that the device chose.
type device struct {
	*gnmi.Conn
	dialect
	given spec.SwitchQueues
	// chosen are the queues of the latest survey.
	chosen outputQueues
}

// Connect returns a connection to the switch, which the caller closes.
func Connect(_ context.Context, config spec.SwitchConfig, l driver.Login) (driver.Device, error) {
	conn, err := gnmi.Dial(config, l, "openconfig")
	if err != nil {
		return nil, err
	}
	return &device{Conn: conn, dialect: dialects()[cmp.Or(config.Vendor, "generic")], given: config.Queues}, nil
}

func qosPath() gnmi.Path { return gnmi.Path{}.To("qos") }

func (d *device) Survey(ctx context.Context, g driver.Goal, created driver.Ledger) (driver.Survey, error) {
	root, err := d.Get(ctx, pb.GetRequest_CONFIG, qosPath())
	if err != nil {
		return driver.Survey{}, err
	}
	return d.plan(root, g, created)
}

func (d *device) plan(root gnmi.Tree, g driver.Goal, created driver.Ledger) (_ driver.Survey, err error) {
	e := &qosEdit{Edit: gnmi.NewEdit(d.Conn), root: root, created: created, ledger: driver.Ledger{}, wanted: map[string]bool{}}
	var warnings []string
	if len(g.Ports) > 0 {
		if d.chosen, warnings, err = d.chooseQueues(root.Child("qos"), g); err != nil {
			return driver.Survey{}, err
		}
		for _, q := range d.chosen.ours() {
			e.ensure(qosPath().Entry("queues", "queue", "name", q.name), q.entry(d.numbered))
		}
		for _, object := range namedObjects(g, d.chosen) {
			e.own(object.path, object.value)
		}
		for _, port := range g.Ports {
			if err := d.bind(e, port); err != nil {
				return driver.Survey{}, err
			}
		}
		warnings = append(warnings, g.KeptDSCPWarning()...)
	}
	e.prune()
	return driver.Survey{Changes: e.Changes, Warnings: warnings, Ledger: e.ledger, Apply: e.Apply}, nil
}

// bind gives a port our scheduler policy and classifiers.
func (d *device) bind(e *qosEdit, port spec.SwitchPort) error {
	physical, unit := gnmi.Tree{"interface": port.Name}, gnmi.Tree{"interface": port.Name, "subinterface": 0}
	output := qosPath().Entry("interfaces", "interface", "interface-id", port.Name)
	input, outputRef, inputRef := output, physical, physical
	if d.unitEntry {
		input, inputRef = qosPath().Entry("interfaces", "interface", "interface-id", port.Name+".0"), unit
	} else if d.onUnit {
		outputRef = unit
	}
	e.ensure(output, keyed("interface-id", port.Name, nil, gnmi.Tree{"interface-ref": gnmi.Tree{"config": outputRef}}))
	if d.unitEntry {
		e.ensure(input, keyed("interface-id", port.Name+".0", nil, gnmi.Tree{"interface-ref": gnmi.Tree{"config": inputRef}}))
	}

	if err := e.bindTo(port.Name, "scheduler policy", output.To("output", "scheduler-policy"), gnmi.Tree{"config": gnmi.Tree{"name": driver.OwnName}}); err != nil {
		return err
	}
	for _, q := range d.chosen.ours() {
		e.ensure(output.To("output").Entry("queues", "queue", "name", q.name), keyed("name", q.name, nil, nil))
	}
	for _, family := range ipFamilies() {
		binding := keyed("type", family, gnmi.Tree{"name": classifierName(family, port.Trust)}, nil)
		if err := e.bindTo(port.Name, family+" classifier", input.To("input").Entry("classifiers", "classifier", "type", family), binding); err != nil {
			return err
		}
	}
	return nil
}

func (d *device) Counters(ctx context.Context, g driver.Goal) ([]status.QueueCounter, error) {
	root, err := d.Get(ctx, pb.GetRequest_STATE, qosPath().To("interfaces"))
	if err != nil {
		return nil, err
	}
	var counters []status.QueueCounter
	for _, port := range g.Ports {
		output := root.At(qosPath().Entry("interfaces", "interface", "interface-id", port.Name).To("output"))
		read := func(class policy.Class, q outputQueue) {
			if state := output.At(gnmi.Path{}.Entry("queues", "queue", "name", q.name)).Child("state"); state["transmit-pkts"] != nil {
				counters = append(counters, status.QueueCounter{Port: port.Name, Class: class,
					Packets: state.Count("transmit-pkts"), Bytes: state.Count("transmit-octets"), Dropped: state.Count("dropped-pkts")})
			}
		}
		read(policy.Small, d.chosen.small)
		read(policy.Large, d.chosen.large)
	}
	return counters, nil
}

// chooseQueues fits our three classes to the queues that the device already has.
func (d *device) chooseQueues(qos gnmi.Tree, g driver.Goal) (outputQueues, []string, error) {
	existing := qos.List("queues", "queue")
	choose := func(given, usual string, id int) outputQueue {
		for _, q := range existing {
			if given == "" && d.numbered && q.Text("config", "queue-id") == strconv.Itoa(id) {
				return outputQueue{q.Text("name"), id}
			}
		}
		return outputQueue{cmp.Or(given, usual), id}
	}
	chosen := outputQueues{
		control: choose(d.given.Control, d.queues.Control, 7),
		small:   choose(d.given.Small, d.queues.Small, 6),
		large:   choose(d.given.Large, d.queues.Large, 0),
	}
	if chosen.control.name == chosen.small.name || chosen.small.name == chosen.large.name || chosen.control.name == chosen.large.name {
		return chosen, nil, driver.Conflictf("two classes would share a queue; name all three in queues")
	}

	var warnings []string
	if d.warning != "" {
		warnings = append(warnings, d.warning)
	}
	queueOfGroup := map[string]string{}
	for _, group := range qos.List("forwarding-groups", "forwarding-group") {
		name, queue := group.Text("name"), group.Text("config", "output-queue")
		if driver.IsOurs(name) || queue == "" {
			continue
		}
		queueOfGroup[name] = queue
		if queue == chosen.small.name {
			warnings = append(warnings, "forwarding group "+name+" also uses queue "+queue+", so these ports serve it as small")
		} else if queue != chosen.control.name && queue != chosen.large.name && !slices.Contains(chosen.others, queue) {
			chosen.others = append(chosen.others, queue)
		}
	}
	slices.Sort(chosen.others)

	// Network control that comes in by other ports must leave by ours above small.
	for _, classifier := range qos.List("classifiers", "classifier") {
		for _, term := range classifier.List("terms", "term") {
			queue := queueOfGroup[term.Text("actions", "config", "target-group")]
			if queue != "" && queue != chosen.control.name && slices.Contains(g.Control(), 48) && matchesDSCP(term, 48) {
				return chosen, nil, driver.Conflictf("classifier %s puts network control in queue %s, which small traffic could starve; set queues.control to %[2]s",
					classifier.Text("name"), queue)
			}
		}
	}
	return chosen, warnings, nil
}

func matchesDSCP(term gnmi.Tree, dscp int) bool {
	for _, family := range ipFamilies() {
		match := term.Child("conditions", strings.ToLower(family), "config")
		set, _ := match["dscp-set"].([]any)
		if gnmi.Contains(match["dscp"], dscp) || slices.ContainsFunc(set, func(d any) bool { return gnmi.Contains(d, dscp) }) {
			return true
		}
	}
	return false
}
