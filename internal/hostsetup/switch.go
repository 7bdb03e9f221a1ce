// Package hostsetup enrols a hypervisor's bridges, and takes them out again. It runs on the
// host, against the local sockets of Open vSwitch, and needs no controller's API.
package hostsetup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// Report says what was found and done. It is filled in as far as the work got, even after an error.
type Report struct {
	Host    string   `json:"host"`
	Bridges []string `json:"bridges"`
	DryRun  bool     `json:"dry_run"`
	// Refusals are the checks that failed. If there is one, nothing was changed.
	Refusals []status.HostProblem `json:"refusals,omitempty"`
	Warnings []status.HostProblem `json:"warnings,omitempty"`
	// Changes were made or, in a dry run, would be.
	Changes []string `json:"changes"`
	Notes   []string `json:"notes,omitempty"`
	// Confirmed is set once a controller has accepted the bridges, or once they hold nothing of ours.
	Confirmed bool `json:"confirmed"`
}

func (r *Report) notef(format string, args ...any) {
	r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
}

// Switch is the Open vSwitch of this host.
type Switch struct {
	client *ovsdb.Client
	// runDir holds the bridges' management sockets.
	runDir string
}

// Open connects to the database's socket, and reads the database.
func Open(ctx context.Context, socket, runDir string) (*Switch, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, fmt.Errorf("cannot reach Open vSwitch's database: %w; run this on the hypervisor, as root", err)
	}
	client := ovsdb.NewClient(conn)
	if err = client.Monitor(ctx); err == nil {
		if root, _ := client.Snapshot().Root(); root == "" {
			err = errors.New("it is empty; run ovs-vsctl init")
		}
	}
	if err != nil {
		client.Close()
		return nil, fmt.Errorf("cannot read the database at %s: %w", socket, err)
	}
	return &Switch{client: client, runDir: runDir}, nil
}

// Close ends the connection.
func (s *Switch) Close() { s.client.Close() }

// await tells whether the database came to meet a condition in time.
func (s *Switch) await(ctx context.Context, limit time.Duration, holds func(ovsdb.Database) bool) (bool, error) {
	timeout := time.NewTimer(limit)
	defer timeout.Stop()
	for !holds(s.client.Snapshot()) {
		select {
		case <-s.client.Changed():
		case <-timeout.C:
			return false, nil
		case <-s.client.Done():
			return false, fmt.Errorf("lost the database: %w", s.client.Err())
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	}
	return true, nil
}

// edit is one transaction, with a sentence for each change in it.
type edit struct {
	operations []ovsdb.Operation
	changes    []string
}

func (e *edit) add(change string, operations ...ovsdb.Operation) {
	e.operations, e.changes = append(e.operations, operations...), append(e.changes, change)
}

func setKey(table string, id ovsdb.UUID, key, value string) []ovsdb.Operation {
	return []ovsdb.Operation{
		ovsdb.Remove(table, id, "external_ids", ovsdb.Set[string]{key}),
		ovsdb.Add(table, id, "external_ids", ovsdb.Strings{key: value}),
	}
}

// commit only reports the changes in a dry run.
func (s *Switch) commit(ctx context.Context, e edit, report *Report) error {
	if len(e.operations) > 0 && !report.DryRun {
		if err := s.client.Transact(ctx, e.operations...); err != nil {
			return fmt.Errorf("cannot write to the database: %w", err)
		}
	}
	report.Changes = append(report.Changes, e.changes...)
	return nil
}

func namedBridges(host enrolment.Host, names []string) (bridges []enrolment.Bridge, err error) {
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		i := slices.IndexFunc(host.Bridges, func(b enrolment.Bridge) bool { return b.Name == name })
		if i < 0 {
			return nil, fmt.Errorf("this host has no bridge %q of its own; it has %s", name, listOrNone(bridgeNames(host.Bridges)))
		}
		bridges = append(bridges, host.Bridges[i])
	}
	return bridges, nil
}

func bridgeNames(bridges []enrolment.Bridge) []string {
	names := make([]string, len(bridges))
	for i, b := range bridges {
		names[i] = b.Name
	}
	return names
}

func listOrNone(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(names, ", ")
}
