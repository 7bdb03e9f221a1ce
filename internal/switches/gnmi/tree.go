package gnmi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Tree is a JSON object from a switch, with no module names in its keys.
type Tree map[string]any

// A Path leads into a tree. It is never parsed from text, so a name in it stays a name.
type Path []step

// A step is a member of an object or, with a key, one entry of that member's list.
type step struct{ name, key, value string }

// To returns a longer path.
func (p Path) To(names ...string) Path {
	next := slices.Clone(p)
	for _, name := range names {
		next = append(next, step{name: name})
	}
	return next
}

// Entry follows OpenConfig's habit of wrapping each list in a container, as in queues/queue[name=x].
func (p Path) Entry(container, list, key, value string) Path {
	return append(p.To(container), step{list, key, value})
}

func (p Path) String() string {
	var text strings.Builder
	for _, s := range p {
		text.WriteString("/" + s.name)
		if s.key != "" {
			fmt.Fprintf(&text, "[%s=%s]", s.key, s.value)
		}
	}
	return text.String()
}

// DecodeJSON parses a switch's JSON. Each object in it becomes a Tree.
func DecodeJSON(text []byte) (any, error) {
	if len(text) == 0 {
		return nil, nil
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return nil, fmt.Errorf("the switch sent broken JSON: %w", err)
	}
	return normalize(value), nil
}

func normalize(value any) any {
	switch v := value.(type) {
	case map[string]any:
		t := make(Tree, len(v))
		for name, member := range v {
			t[unqualified(name)] = normalize(member)
		}
		return t
	case []any:
		for i := range v {
			v[i] = normalize(v[i])
		}
	}
	return value
}

// unqualified drops the module from a name such as openconfig-qos:qos. Other colons are part of the name.
func unqualified(name string) string {
	if module, rest, found := strings.Cut(name, ":"); found && strings.HasPrefix(module, "openconfig-") {
		return rest
	}
	return name
}

// Child returns the object that the names lead to, or nil.
func (t Tree) Child(names ...string) Tree {
	for _, name := range names {
		t, _ = t[name].(Tree)
	}
	return t
}

// Text returns the leaf that the names lead to, or "".
func (t Tree) Text(names ...string) string {
	last := len(names) - 1
	switch leaf := t.Child(names[:last]...)[names[last]].(type) {
	case nil, Tree, []any:
		return ""
	default:
		return fmt.Sprint(leaf)
	}
}

// Count returns a leaf that is a counter, or 0.
func (t Tree) Count(name string) uint64 {
	n, _ := strconv.ParseUint(t.Text(name), 10, 64)
	return n
}

// List returns the objects in the list that the names lead to.
func (t Tree) List(names ...string) []Tree {
	last := len(names) - 1
	items, _ := t.Child(names[:last]...)[names[last]].([]any)
	entries := make([]Tree, 0, len(items))
	for _, item := range items {
		if entry, ok := item.(Tree); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// At returns the object at a path, or nil.
func (t Tree) At(p Path) Tree {
	for _, s := range p {
		t = t.follow(s)
	}
	return t
}

func (t Tree) follow(s step) Tree {
	if s.key == "" {
		return t.Child(s.name)
	}
	items, _ := t[s.name].([]any)
	for _, item := range items {
		if entry, ok := item.(Tree); ok && entry.Text(s.key) == s.value {
			return entry
		}
	}
	return nil
}

// insert puts a value at a path, and makes whatever leads there.
func (t Tree) insert(p Path, value any) {
	object, isObject := value.(Tree)
	if !isObject {
		if len(p) > 0 && value != nil {
			t.Ensure(p[:len(p)-1])[p[len(p)-1].name] = value
		}
		return
	}
	// Some switches wrap an object in its own name.
	if len(p) > 0 && len(object) == 1 && object.Child(p[len(p)-1].name) != nil {
		object = object.Child(p[len(p)-1].name)
	}
	target := t.Ensure(p)
	for name, member := range object {
		target[name] = member
	}
}

// Ensure returns the object at a path, and makes it if it is missing.
func (t Tree) Ensure(p Path) Tree {
	for _, s := range p {
		next := t.follow(s)
		switch {
		case next != nil:
		case s.key == "":
			next = Tree{}
			t[s.name] = next
		default:
			next = Tree{s.key: s.value}
			items, _ := t[s.name].([]any)
			t[s.name] = append(items, next)
		}
		t = next
	}
	return t
}

// Contains reports whether have says all that want does. A switch may add leaves with their defaults,
// and reorder a list, but may not lengthen one.
func Contains(have, want any) bool {
	switch w := want.(type) {
	case Tree:
		h, _ := have.(Tree)
		for name, member := range w {
			if !Contains(h[name], member) {
				return false
			}
		}
		return true
	case []any:
		h, _ := have.([]any)
		return len(h) == len(w) && !slices.ContainsFunc(w, func(item any) bool {
			return !slices.ContainsFunc(h, func(candidate any) bool { return Contains(candidate, item) })
		})
	}
	return have != nil && fmt.Sprint(have) == fmt.Sprint(want)
}
