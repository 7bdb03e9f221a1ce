// Package jsonmerge lays documents over each other, field by field, as JSON sees them.
package jsonmerge

import "encoding/json"

// Fields returns the top-level JSON fields of documents. A later document's field wins, and a nil
// document adds nothing.
func Fields(documents ...any) (map[string]json.RawMessage, error) {
	fields := map[string]json.RawMessage{}
	for _, document := range documents {
		text, err := json.Marshal(document)
		if err == nil && string(text) != "null" {
			err = json.Unmarshal(text, &fields)
		}
		if err != nil {
			return nil, err
		}
	}
	return fields, nil
}
