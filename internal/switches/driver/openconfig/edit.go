package openconfig

import (
	"slices"

	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
)

// A qosEdit turns a device's /qos into what is wanted, one entry at a time and never as a whole.
type qosEdit struct {
	*gnmi.Edit
	root gnmi.Tree
	// created is the stored ledger, and ledger the one that will hold after the edit.
	created, ledger driver.Ledger
	wanted          map[string]bool
}

// own makes an entry that bears our name exactly so.
func (e *qosEdit) own(p gnmi.Path, value gnmi.Tree) {
	e.wanted[p.String()] = true
	if have := e.root.At(p); !gnmi.Contains(have, value) {
		e.Replace(p, value, have != nil)
	}
}

// ensure creates an entry that others may share, unless it is there.
func (e *qosEdit) ensure(p gnmi.Path, value gnmi.Tree) {
	e.wanted[p.String()] = true
	missing := e.root.At(p) == nil
	if missing {
		e.Update(p, value, false)
	}
	if missing || e.wasCreated(p) {
		e.ledger[p.String()] = ""
	}
}

func (e *qosEdit) wasCreated(p gnmi.Path) bool {
	_, created := e.created[p.String()]
	return created
}

// bindTo points an interface at an object of ours, unless it points at someone else's.
func (e *qosEdit) bindTo(port, what string, p gnmi.Path, value gnmi.Tree) error {
	e.wanted[p.String()] = true
	have := e.root.At(p)
	if name := have.Text("config", "name"); name != "" && !driver.IsOurs(name) {
		return driver.Conflictf("port %s already has the %s %s; unbind it, or leave the port out", port, what, name)
	}
	if !gnmi.Contains(have, value) {
		e.Update(p, value, have != nil)
	}
	return nil
}

// prune removes what is ours and no longer wanted, users before what they use.
func (e *qosEdit) prune() {
	qos := e.root.Child("qos")
	inUse := map[string]bool{}
	for _, entry := range qos.List("interfaces", "interface") {
		e.pruneInterface(entry, inUse)
	}
	for _, kind := range [][2]string{{"scheduler-policies", "scheduler-policy"}, {"classifiers", "classifier"}, {"forwarding-groups", "forwarding-group"}} {
		for _, entry := range qos.List(kind[0], kind[1]) {
			p := qosPath().Entry(kind[0], kind[1], "name", entry.Text("name"))
			if !driver.IsOurs(entry.Text("name")) {
				noteQueues(entry, inUse)
			} else if !e.wanted[p.String()] {
				e.Remove(p)
			}
		}
	}
	for _, entry := range qos.List("queues", "queue") {
		name := entry.Text("name")
		p := qosPath().Entry("queues", "queue", "name", name)
		if !e.wanted[p.String()] && !inUse[name] && (e.wasCreated(p) || driver.IsOurs(name)) {
			e.Remove(p)
		}
	}
}

// pruneInterface also notes the queues that the interface goes on using.
func (e *qosEdit) pruneInterface(entry gnmi.Tree, inUse map[string]bool) {
	at := qosPath().Entry("interfaces", "interface", "interface-id", entry.Text("interface-id"))
	var stale []gnmi.Path
	kept := false
	judge := func(p gnmi.Path, ours bool) bool {
		if ours && !e.wanted[p.String()] {
			stale = append(stale, p)
			return true
		}
		kept = true
		return false
	}
	for _, binding := range entry.List("input", "classifiers", "classifier") {
		judge(at.To("input").Entry("classifiers", "classifier", "type", binding.Text("type")), driver.IsOurs(binding.Text("config", "name")))
	}
	if name := entry.Text("output", "scheduler-policy", "config", "name"); name != "" {
		judge(at.To("output", "scheduler-policy"), driver.IsOurs(name))
	}
	for _, queue := range entry.List("output", "queues", "queue") {
		name := queue.Text("name")
		p := at.To("output").Entry("queues", "queue", "name", name)
		if !judge(p, (e.wasCreated(p) || driver.IsOurs(name)) && hasOnly(queue.Child("config"), "name")) {
			inUse[name] = true
		}
	}
	bare := hasOnly(entry.Child("input"), "classifiers") && hasOnly(entry.Child("output"), "scheduler-policy", "queues")
	if e.wasCreated(at) && !e.wanted[at.String()] && bare && !kept {
		stale = []gnmi.Path{at}
	}
	for _, p := range stale {
		e.Remove(p)
	}
}

// noteQueues notes the queues that a forwarding group or a scheduler policy names.
func noteQueues(entry gnmi.Tree, inUse map[string]bool) {
	inUse[entry.Text("config", "output-queue")] = true
	for _, scheduler := range entry.List("schedulers", "scheduler") {
		for _, input := range scheduler.List("inputs", "input") {
			inUse[input.Text("config", "queue")] = true
		}
	}
}

func hasOnly(t gnmi.Tree, names ...string) bool {
	for name, member := range t {
		if object, isObject := member.(gnmi.Tree); !slices.Contains(names, name) && (!isObject || len(object) > 0) {
			return false
		}
	}
	return true
}
