package fakeswitch

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
)

// row holds values in the notation of RFC 7047, as encoding/json decodes it with UseNumber.
type row = map[string]any

func integer(n int) json.Number { return json.Number(strconv.Itoa(n)) }

func reference(id string) any { return []any{"uuid", id} }

func setOf(members ...any) any { return []any{"set", append([]any{}, members...)} }

func mapOf(keysAndValues ...string) any {
	pairs := []any{}
	for pair := range slices.Chunk(keysAndValues, 2) {
		pairs = append(pairs, []any{pair[0], pair[1]})
	}
	return []any{"map", pairs}
}

// members takes a set or a map apart. An atom is a set of one.
func members(value any) (kind string, all []any) {
	if tagged, ok := value.([]any); ok && (tagged[0] == "set" || tagged[0] == "map") {
		return tagged[0].(string), tagged[1].([]any)
	}
	if value == nil {
		return "set", nil
	}
	return "set", []any{value}
}

// text spells an atom, or the first member of a set. That of a reference is the row's id.
func text(value any) string {
	_, all := members(value)
	if len(all) == 0 {
		return ""
	}
	switch atom := all[0].(type) {
	case string:
		return atom
	case []any:
		return atom[1].(string)
	default:
		return fmt.Sprint(atom)
	}
}

func number(value any) int {
	n, _ := strconv.Atoi(text(value))
	return n
}

// texts spells each member of a set.
func texts(value any) (all []string) {
	_, atoms := members(value)
	for _, atom := range atoms {
		all = append(all, text(atom))
	}
	return all
}

// entries spells each key and value of a map.
func entries(value any) map[string]string {
	_, pairs := members(value)
	all := make(map[string]string, len(pairs))
	for _, pair := range pairs {
		all[text(pair.([]any)[0])] = text(pair.([]any)[1])
	}
	return all
}

func sameValue(a, b any) bool {
	spell := func(value any) (words []string) {
		_, all := members(value)
		for _, member := range all {
			words = append(words, fmt.Sprint(member))
		}
		slices.Sort(words)
		return words
	}
	return slices.Equal(spell(a), spell(b))
}

// mutated leaves the old value as it is. Maps are changed by their keys alone.
func mutated(old any, mutator string, argument any) any {
	if mutator == "+=" {
		return integer(number(old) + number(argument))
	}
	keyOf := func(kind string, member any) string {
		if kind == "map" {
			return text(member.([]any)[0])
		}
		return text(member)
	}
	// without drops the members of one value that have a key of another's.
	without := func(value, other any) []any {
		kind, all := members(value)
		otherKind, unwanted := members(other)
		keys := map[string]bool{}
		for _, member := range unwanted {
			keys[keyOf(otherKind, member)] = true
		}
		return slices.DeleteFunc(append([]any{}, all...), func(member any) bool { return keys[keyOf(kind, member)] })
	}
	kind, have := members(old)
	if mutator == "insert" {
		kind, _ = members(argument)
		return []any{kind, append(without(argument, old), have...)}
	}
	if len(have) == 0 {
		return old
	}
	return []any{kind, without(old, argument)}
}

// visitReferences finds the ids of the rows that a value refers to.
func visitReferences(value any, visit func(id string)) {
	list, _ := value.([]any)
	if len(list) == 2 && list[0] == "uuid" {
		visit(list[1].(string))
		return
	}
	for _, item := range list {
		visitReferences(item, visit)
	}
}

// resolve replaces each named-uuid with its UUID.
func resolve(value any, named map[string]string) any {
	switch value := value.(type) {
	case row:
		for key, member := range value {
			value[key] = resolve(member, named)
		}
	case []any:
		if len(value) == 2 && value[0] == "named-uuid" {
			return reference(named[value[1].(string)])
		}
		for i, item := range value {
			value[i] = resolve(item, named)
		}
	}
	return value
}
