package fabric

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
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
	own := spec.SwitchQueues{Control: ownName + "-control", Small: ownName + "-small", Large: ownName + "-large"}
	return map[string]dialect{
		"generic": {queues: own},
		"arista": {queues: spec.SwitchQueues{Control: "NC1", Small: "AF4", Large: "BE1"},
			warning: "an Arista switch takes its queues' names from the CLI; they must match NC1, AF4 and BE1, or those given in queues"},
		"cisco":   {queues: own, numbered: true, onUnit: true},
		"juniper": {queues: spec.SwitchQueues{Control: "7", Small: "6", Large: "0"}, onUnit: true, unitEntry: true},
		"nokia":   {queues: own, numbered: true, onUnit: true},
	}
}

func checkOpenConfig(config spec.SwitchConfig) error {
	d, known := dialects()[cmp.Or(config.Vendor, "generic")]
	if !known {
		return fieldErrorf("vendor", "must be one of %s, not %.40q", strings.Join(slices.Sorted(maps.Keys(dialects())), ", "), config.Vendor)
	}
	given := config.Queues
	control, small, large := cmp.Or(given.Control, d.queues.Control), cmp.Or(given.Small, d.queues.Small), cmp.Or(given.Large, d.queues.Large)
	if control == small || small == large || control == large {
		return fieldErrorf("queues", "must name three different queues")
	}
	return cmp.Or(
		validatePlainName("queues.control", control), validatePlainName("queues.small", small), validatePlainName("queues.large", large),
		checkGNMI(config, "vendor", "queues"))
}

// openConfigDevice adds classifiers, forwarding groups and a scheduler policy under our own name, and
// binds them to interfaces that have none. It overwrites nothing of anyone else's, so its ledger lists
// only the entries that it had to create under names that the device chose.
type openConfigDevice struct {
	*gnmiConn
	dialect
	given spec.SwitchQueues
	// chosen are the queues of the latest survey.
	chosen ocQueues
}

func connectOpenConfig(_ context.Context, config spec.SwitchConfig, l login) (device, error) {
	conn, err := dialGNMI(config, l, "openconfig")
	if err != nil {
		return nil, err
	}
	return &openConfigDevice{gnmiConn: conn, dialect: dialects()[cmp.Or(config.Vendor, "generic")], given: config.Queues}, nil
}

func qosPath() path { return path{}.to("qos") }

func (d *openConfigDevice) survey(ctx context.Context, g goal, created ledger) (survey, error) {
	root, err := d.get(ctx, gnmi.GetRequest_CONFIG, qosPath())
	if err != nil {
		return survey{}, err
	}
	return d.plan(root, g, created)
}

func (d *openConfigDevice) plan(root tree, g goal, created ledger) (_ survey, err error) {
	e := &ocEdit{edit: edit{conn: d.gnmiConn}, root: root, created: created, ledger: ledger{}, wanted: map[string]bool{}}
	var warnings []string
	if len(g.ports) > 0 {
		if d.chosen, warnings, err = d.chooseQueues(root.child("qos"), g); err != nil {
			return survey{}, err
		}
		for _, q := range d.chosen.ours() {
			e.ensure(qosPath().entry("queues", "queue", "name", q.name), q.entry(d.numbered))
		}
		for _, object := range ocObjects(g, d.chosen) {
			e.own(object.path, object.value)
		}
		for _, port := range g.ports {
			if err := d.bind(e, port); err != nil {
				return survey{}, err
			}
		}
		warnings = append(warnings, g.passOnWarning()...)
	}
	e.prune()
	return survey{changes: e.changes, warnings: warnings, ledger: e.ledger, apply: e.apply}, nil
}

// bind gives a port our scheduler policy and classifiers.
func (d *openConfigDevice) bind(e *ocEdit, port spec.SwitchPort) error {
	physical, unit := tree{"interface": port.Name}, tree{"interface": port.Name, "subinterface": 0}
	output := qosPath().entry("interfaces", "interface", "interface-id", port.Name)
	input, outputRef, inputRef := output, physical, physical
	if d.unitEntry {
		input, inputRef = qosPath().entry("interfaces", "interface", "interface-id", port.Name+".0"), unit
	} else if d.onUnit {
		outputRef = unit
	}
	e.ensure(output, keyed("interface-id", port.Name, nil, tree{"interface-ref": tree{"config": outputRef}}))
	if d.unitEntry {
		e.ensure(input, keyed("interface-id", port.Name+".0", nil, tree{"interface-ref": tree{"config": inputRef}}))
	}

	if err := e.bindTo(port.Name, "scheduler policy", output.to("output", "scheduler-policy"), tree{"config": tree{"name": ownName}}); err != nil {
		return err
	}
	for _, q := range d.chosen.ours() {
		e.ensure(output.to("output").entry("queues", "queue", "name", q.name), keyed("name", q.name, nil, nil))
	}
	for _, family := range ocFamilies() {
		binding := keyed("type", family, tree{"name": ocClassifierName(family, port.Trust)}, nil)
		if err := e.bindTo(port.Name, family+" classifier", input.to("input").entry("classifiers", "classifier", "type", family), binding); err != nil {
			return err
		}
	}
	return nil
}

func (d *openConfigDevice) counters(ctx context.Context, g goal) ([]status.QueueCounter, error) {
	root, err := d.get(ctx, gnmi.GetRequest_STATE, qosPath().to("interfaces"))
	if err != nil {
		return nil, err
	}
	var counters []status.QueueCounter
	for _, port := range g.ports {
		output := root.at(qosPath().entry("interfaces", "interface", "interface-id", port.Name).to("output"))
		read := func(class policy.Class, q ocQueue) {
			if state := output.at(path{}.entry("queues", "queue", "name", q.name)).child("state"); state["transmit-pkts"] != nil {
				counters = append(counters, status.QueueCounter{Port: port.Name, Class: class,
					Packets: state.count("transmit-pkts"), Bytes: state.count("transmit-octets"), Dropped: state.count("dropped-pkts")})
			}
		}
		read(policy.Small, d.chosen.small)
		read(policy.Large, d.chosen.large)
	}
	return counters, nil
}

// chooseQueues fits our three classes to the queues that the device already has.
func (d *openConfigDevice) chooseQueues(qos tree, g goal) (ocQueues, []string, error) {
	existing := qos.list("queues", "queue")
	choose := func(given, usual string, id int) ocQueue {
		for _, q := range existing {
			if given == "" && d.numbered && q.text("config", "queue-id") == strconv.Itoa(id) {
				return ocQueue{q.text("name"), id}
			}
		}
		return ocQueue{cmp.Or(given, usual), id}
	}
	chosen := ocQueues{
		control: choose(d.given.Control, d.queues.Control, 7),
		small:   choose(d.given.Small, d.queues.Small, 6),
		large:   choose(d.given.Large, d.queues.Large, 0),
	}
	if chosen.control.name == chosen.small.name || chosen.small.name == chosen.large.name || chosen.control.name == chosen.large.name {
		return chosen, nil, conflictf("two classes would share a queue; name all three in queues")
	}

	var warnings []string
	if d.warning != "" {
		warnings = append(warnings, d.warning)
	}
	queueOfGroup := map[string]string{}
	for _, group := range qos.list("forwarding-groups", "forwarding-group") {
		name, queue := group.text("name"), group.text("config", "output-queue")
		if isOurs(name) || queue == "" {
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
	for _, classifier := range qos.list("classifiers", "classifier") {
		for _, term := range classifier.list("terms", "term") {
			queue := queueOfGroup[term.text("actions", "config", "target-group")]
			if queue != "" && queue != chosen.control.name && slices.Contains(g.control(), 48) && matchesDSCP(term, 48) {
				return chosen, nil, conflictf("classifier %s puts network control in queue %s, which small traffic could starve; set queues.control to %[2]s",
					classifier.text("name"), queue)
			}
		}
	}
	return chosen, warnings, nil
}

func matchesDSCP(term tree, dscp int) bool {
	for _, family := range ocFamilies() {
		match := term.child("conditions", strings.ToLower(family), "config")
		set, _ := match["dscp-set"].([]any)
		if holds(match["dscp"], dscp) || slices.ContainsFunc(set, func(d any) bool { return holds(d, dscp) }) {
			return true
		}
	}
	return false
}
