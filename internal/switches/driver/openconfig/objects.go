package openconfig

import (
	"maps"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/gnmi"
)

type outputQueue struct {
	name string
	id   int
}

func (q outputQueue) entry(numbered bool) gnmi.Tree {
	if numbered {
		return keyed("name", q.name, gnmi.Tree{"queue-id": q.id}, nil)
	}
	return keyed("name", q.name, nil, nil)
}

type outputQueues struct {
	control, small, large outputQueue
	// others are the queues that someone else's forwarding groups fill.
	others []string
}

func (q outputQueues) ours() []outputQueue { return []outputQueue{q.control, q.small, q.large} }

type namedObject struct {
	path  gnmi.Path
	value gnmi.Tree
}

// keyed returns a list entry, whose key OpenConfig repeats in its config.
func keyed(key string, value any, config, members gnmi.Tree) gnmi.Tree {
	entry := gnmi.Tree{key: value, "config": gnmi.Tree{key: value}}
	maps.Copy(entry.Child("config"), config)
	maps.Copy(entry, members)
	return entry
}

func ipFamilies() []string { return []string{"IPV4", "IPV6"} }

func classifierName(family string, trusted bool) string {
	if trusted {
		return driver.OwnName + "-" + strings.ToLower(family)
	}
	return driver.OwnName + "-untrusted-" + strings.ToLower(family)
}

// namedObjects returns all that bears our name.
func namedObjects(g driver.Goal, queues outputQueues) []namedObject {
	var objects []namedObject
	add := func(container, list, name string, config, members gnmi.Tree) {
		objects = append(objects, namedObject{qosPath().Entry(container, list, "name", name), keyed("name", name, config, members)})
	}
	const control, small, large = driver.OwnName + "-control", driver.OwnName + "-small", driver.OwnName + "-large"
	add("forwarding-groups", "forwarding-group", control, gnmi.Tree{"output-queue": queues.control.name}, nil)
	add("forwarding-groups", "forwarding-group", small, gnmi.Tree{"output-queue": queues.small.name}, nil)
	add("forwarding-groups", "forwarding-group", large, gnmi.Tree{"output-queue": queues.large.name}, nil)

	// Every DSCP has a term, since devices differ on where an unmatched packet goes.
	var everything [driver.DSCPCount]string
	for d := range everything {
		everything[d] = large
	}
	byTag := everything
	for _, d := range g.Control() {
		byTag[d] = control
	}
	for _, d := range g.Small {
		byTag[d] = small
	}
	for _, family := range ipFamilies() {
		add("classifiers", "classifier", classifierName(family, true), gnmi.Tree{"type": family}, classifierTerms(family, byTag, large, small, control))
		if g.HasUntrustedPort() {
			add("classifiers", "classifier", classifierName(family, false), gnmi.Tree{"type": family}, classifierTerms(family, everything, large))
		}
	}

	// Within a strict scheduler the greater weight goes first. IOS XR takes no more than 7.
	shared := []any{schedulerInput(queues.large.name, 1)}
	for _, queue := range queues.others {
		shared = append(shared, schedulerInput(queue, 1))
	}
	strict := []any{schedulerInput(queues.control.name, 7), schedulerInput(queues.small.name, 6)}
	add("scheduler-policies", "scheduler-policy", driver.OwnName, nil, gnmi.Tree{"schedulers": gnmi.Tree{"scheduler": []any{
		keyed("sequence", 0, gnmi.Tree{"priority": "STRICT"}, gnmi.Tree{"inputs": gnmi.Tree{"input": strict}}),
		keyed("sequence", 1, nil, gnmi.Tree{"inputs": gnmi.Tree{"input": shared}}),
	}}})
	return objects
}

func classifierTerms(family string, groupOf [driver.DSCPCount]string, groups ...string) gnmi.Tree {
	var terms []any
	for id, group := range groups {
		var dscps []any
		for d := range groupOf {
			if groupOf[d] == group {
				dscps = append(dscps, d)
			}
		}
		if len(dscps) > 0 {
			terms = append(terms, keyed("id", strconv.Itoa(id), nil, gnmi.Tree{
				"conditions": gnmi.Tree{strings.ToLower(family): gnmi.Tree{"config": gnmi.Tree{"dscp-set": dscps}}},
				"actions":    gnmi.Tree{"config": gnmi.Tree{"target-group": group}},
			}))
		}
	}
	return gnmi.Tree{"terms": gnmi.Tree{"term": terms}}
}

func schedulerInput(queue string, weight int) gnmi.Tree {
	// RFC 7951 writes a 64-bit number as a string.
	return keyed("id", queue, gnmi.Tree{"input-type": "QUEUE", "queue": queue, "weight": strconv.Itoa(weight)}, nil)
}
