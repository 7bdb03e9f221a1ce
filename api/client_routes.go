package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

// Ready returns nil if the controller can reach its store.
func (c *Client) Ready(ctx context.Context) error {
	_, err := fetch[health](ctx, c, "/readyz", nil)
	return err
}

// Policy returns the fleet's thresholds.
func (c *Client) Policy(ctx context.Context) (policy.Policy, error) {
	return fetch[policy.Policy](ctx, c, "/v1/policy", nil)
}

// PutPolicy replaces the policy.
func (c *Client) PutPolicy(ctx context.Context, p policy.Policy, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodPut, "/v1/policy", p, options)
}

// PatchPolicy changes the fields that patch names, by their JSON names; nil clears an optional one.
// It returns the new policy.
func (c *Client) PatchPolicy(ctx context.Context, patch map[string]any, options ...WriteOption) (policy.Policy, Receipt, error) {
	var p policy.Policy
	receipt, err := c.write(ctx, http.MethodPatch, "/v1/policy", patch, options, &p)
	return p, receipt, err
}

// PolicyRevisions returns the past policies that are remembered, newest first.
func (c *Client) PolicyRevisions(ctx context.Context) ([]PolicyRevision, error) {
	return listAll[PolicyRevision](ctx, c, "/v1/policy/revisions", nil)
}

// PolicyRevision returns one past policy.
func (c *Client) PolicyRevision(ctx context.Context, revision int64) (PolicyRevision, error) {
	return fetch[PolicyRevision](ctx, c, fmt.Sprintf("/v1/policy/revisions/%d", revision), nil)
}

// RestorePolicy writes a past policy again, as a new revision, and returns it.
func (c *Client) RestorePolicy(ctx context.Context, revision int64, options ...WriteOption) (policy.Policy, Receipt, error) {
	var p policy.Policy
	receipt, err := c.write(ctx, http.MethodPost, fmt.Sprintf("/v1/policy/revisions/%d/restore", revision), nil, options, &p)
	return p, receipt, err
}

// Overrides returns all overrides.
func (c *Client) Overrides(ctx context.Context) ([]policy.Override, error) {
	return listAll[policy.Override](ctx, c, "/v1/overrides", nil)
}

// Override returns one override.
func (c *Client) Override(ctx context.Context, name string) (policy.Override, error) {
	return fetch[policy.Override](ctx, c, "/v1/overrides/"+url.PathEscape(name), nil)
}

// PutOverride creates or replaces an override.
func (c *Client) PutOverride(ctx context.Context, o policy.Override, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodPut, "/v1/overrides/"+url.PathEscape(o.Name), o, options)
}

// DeleteOverride removes an override.
func (c *Client) DeleteOverride(ctx context.Context, name string, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodDelete, "/v1/overrides/"+url.PathEscape(name), nil, options)
}

// VMs returns a tenant's VMs, or the whole inventory if tenant is empty.
func (c *Client) VMs(ctx context.Context, tenant string) ([]policy.VM, error) {
	return listAll[policy.VM](ctx, c, "/v1/vms", url.Values{"tenant": {tenant}})
}

// VM returns one entry of the inventory.
func (c *Client) VM(ctx context.Context, id string) (policy.VM, error) {
	return fetch[policy.VM](ctx, c, "/v1/vms/"+url.PathEscape(id), nil)
}

// PutVM creates or replaces one entry of the inventory.
func (c *Client) PutVM(ctx context.Context, vm policy.VM, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodPut, "/v1/vms/"+url.PathEscape(vm.ID), vm, options)
}

// DeleteVM removes one entry of the inventory.
func (c *Client) DeleteVM(ctx context.Context, id string, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodDelete, "/v1/vms/"+url.PathEscape(id), nil, options)
}

// ReplaceVMs replaces the whole inventory at once.
func (c *Client) ReplaceVMs(ctx context.Context, vms []policy.VM, options ...WriteOption) (Receipt, error) {
	if vms == nil {
		vms = []policy.VM{}
	}
	return c.write(ctx, http.MethodPut, "/v1/vms", Page[policy.VM]{Items: vms}, options)
}

// Rollout says which hosts have confirmed a revision, or the newest if revision is 0. It first
// waits for at most the given time for all of them to do so.
func (c *Client) Rollout(ctx context.Context, revision int64, wait time.Duration) (Rollout, error) {
	query := url.Values{}
	if revision != 0 {
		query.Set("revision", strconv.FormatInt(revision, 10))
	}
	if wait != 0 {
		query.Set("wait", wait.String())
	}
	return fetch[Rollout](ctx, c, "/v1/rollout", query)
}

// Summary returns the fleet in a few numbers.
func (c *Client) Summary(ctx context.Context) (Summary, error) {
	return fetch[Summary](ctx, c, "/v1/fleet", nil)
}

// Hosts returns the hosts that query selects: all of them if its Limit is 0.
func (c *Client) Hosts(ctx context.Context, query HostQuery) (Page[Host], error) {
	values := url.Values{"after": {query.After}}
	if query.WithProblems {
		values.Set("problems", "true")
	}
	return listPages[Host](ctx, c, "/v1/hosts", values, query.Limit)
}

// TurnedAway returns the hosts that keep dialling a controller of the fleet, and are not let in.
func (c *Client) TurnedAway(ctx context.Context) ([]TurnedAway, error) {
	page, err := c.Hosts(ctx, HostQuery{Limit: 1})
	return page.TurnedAway, err
}

// Host returns one host.
func (c *Client) Host(ctx context.Context, name string) (Host, error) {
	return fetch[Host](ctx, c, "/v1/hosts/"+url.PathEscape(name), nil)
}

// ForgetHost drops the record of a host that is offline.
func (c *Client) ForgetHost(ctx context.Context, name string) error {
	return c.call(ctx, http.MethodDelete, "/v1/hosts/"+url.PathEscape(name), nil, nil, nil)
}

// Pairs returns the pairs that query selects: all of them if its Limit is 0.
func (c *Client) Pairs(ctx context.Context, query PairQuery) (Page[Pair], error) {
	values := url.Values{"host": {query.Host}, "vm": {query.VM}, "class": {string(query.Class)}, "after": {query.After}}
	if query.Heaviest {
		values.Set("sort", "bytes")
	}
	return listPages[Pair](ctx, c, "/v1/pairs", values, query.Limit)
}

// Backup returns all that operators have said.
func (c *Client) Backup(ctx context.Context) (Backup, error) {
	return fetch[Backup](ctx, c, "/v1/backup", nil)
}

// Restore replaces all that operators have said with a backup.
func (c *Client) Restore(ctx context.Context, backup Backup, options ...WriteOption) (Receipt, error) {
	return c.write(ctx, http.MethodPut, "/v1/backup", backup, options)
}
