package ovsdb

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// ManagersAsking lists the Manager rows whose peers hold a lock or queue for it. The server
// says so up to five seconds late, in a column that changes too often to be monitored.
func (c *Client) ManagersAsking(ctx context.Context, lock string) (managers []UUID, err error) {
	request := map[string]any{"op": "select", "table": "Manager", "where": []any{}, "columns": []string{"_uuid", "status"}}
	var results []struct {
		Error string
		Rows  []struct {
			ID     UUID    `json:"_uuid"`
			Status Strings `json:"status"`
		}
	}
	err = c.call(ctx, "transact", []any{database, request}, func(result json.RawMessage) error { return json.Unmarshal(result, &results) })
	if err != nil {
		return nil, err
	}
	for _, result := range results {
		if result.Error != "" {
			return nil, fmt.Errorf("select from Manager: %.100s", result.Error)
		}
		for _, row := range result.Rows {
			locks := strings.Fields(row.Status["locks_held"] + " " + row.Status["locks_waiting"] + " " + row.Status["locks_lost"])
			if slices.Contains(locks, lock) {
				managers = append(managers, row.ID)
			}
		}
	}
	return managers, nil
}
