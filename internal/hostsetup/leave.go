package hostsetup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine/openflow"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// applyTimeout is how long ovs-vswitchd has to act on the last change.
const applyTimeout = 30 * time.Second

// LeaveOptions say what to take out.
type LeaveOptions struct {
	// Bridges is empty for all.
	Bridges []string
	// Controllers are managers to take for ours, beside those that can be recognised.
	Controllers []Target
	// Cookie is the controller's.
	Cookie uint16
	DryRun bool
	// Wait is how long a controller has to remove what it added.
	Wait time.Duration
}

// departure is the part of a host that leaves.
type departure struct {
	bridges []enrolment.Bridge
	// whole is set if no bridge stays, so that what the bridges share goes too.
	whole bool
}

// Leave takes away all that smallfirst added. It lets the controller do so, and does itself what that leaves undone.
func (s *Switch) Leave(ctx context.Context, options LeaveOptions) (Report, error) {
	db := s.client.Snapshot()
	host := enrolment.Read(db)
	report := Report{Host: host.Name, DryRun: options.DryRun, Bridges: []string{}, Changes: []string{}}
	d, err := newDeparture(db, host, options.Bridges)
	if err != nil {
		return report, err
	}
	report.Bridges = bridgeNames(d.bridges)
	for _, target := range options.Controllers {
		if len(managersOf(db, target)) == 0 {
			report.notef("This host has no manager %s.", target)
		}
	}
	targets, err := s.ourTargets(ctx)
	if err != nil {
		return report, err
	}
	if err := s.unenrol(ctx, d, options.Wait, &report); err != nil {
		return report, err
	}
	if d.whole {
		if err := s.dropManagers(ctx, append(targets, options.Controllers...), &report); err != nil {
			return report, err
		}
	}
	if err := s.removeRest(ctx, d, options.Cookie, &report); err != nil || options.DryRun {
		return report, err
	}
	if err := s.confirm(ctx, d); err != nil {
		return report, err
	}
	report.Confirmed = true
	switch {
	case !d.whole:
		report.notef("Other bridges are still enrolled, so the managers stay.")
	case len(report.Changes) > 0:
		report.notef("If the helper runs here, this stops it and restores what it changed: systemctl disable --now smallfirst-host")
		report.notef("The controllers list this host as offline until you run: smallfirst hosts forget %s", problem.ShellWord(host.Name))
	}
	return report, nil
}

func newDeparture(db ovsdb.Database, host enrolment.Host, names []string) (d departure, err error) {
	involved := slices.DeleteFunc(slices.Clone(host.Bridges), func(b enrolment.Bridge) bool {
		row := db.Bridges[ovsdb.UUID(b.ID)]
		return !b.Enrolled && !openflow.HoldsOurs(db, row) && len(ourPorts(db, row)) == 0
	})
	if len(names) == 0 {
		return departure{involved, true}, nil
	}
	d.bridges, err = namedBridges(host, names)
	d.whole = !slices.ContainsFunc(involved, func(b enrolment.Bridge) bool { return !slices.Contains(names, b.Name) })
	return d, err
}

// unenrol returns once the controller has cleared up, or has turned out to be away.
func (s *Switch) unenrol(ctx context.Context, d departure, wait time.Duration, report *Report) error {
	var e edit
	for _, b := range d.bridges {
		if b.Value != "" {
			e.add("un-enrol bridge "+b.Name, ovsdb.Remove("Bridge", ovsdb.UUID(b.ID), "external_ids", ovsdb.Set[string]{enrolment.KeyEnrol}))
		}
	}
	if err := s.commit(ctx, e, report); err != nil || report.DryRun || d.cleared(s.client.Snapshot()) {
		return err
	}
	// The lock comes to us only if no controller holds it, or waits for it ahead of us.
	if err := s.client.Lock(ctx, controllerLock); err != nil {
		return fmt.Errorf("cannot tell whether a controller has this host: %w", err)
	}
	_, err := s.await(ctx, wait, func(db ovsdb.Database) bool { return d.cleared(db) || s.client.Holds(controllerLock) })
	switch {
	case err != nil:
	case d.cleared(s.client.Snapshot()):
		report.notef("The controller removed its flows, meters and rows.")
	case s.client.Holds(controllerLock):
		report.notef("No controller has this host, so its flows, meters and rows are removed from here.")
	default:
		report.notef("The controller had not finished after %v, so the rest is removed from here.", wait)
	}
	return err
}

func (d departure) cleared(db ovsdb.Database) bool { return len(d.removeRows(db).operations) == 0 }

func (s *Switch) dropManagers(ctx context.Context, targets []Target, report *Report) error {
	// A manager's status lags, so one that set-manager has just made may show its lock only now.
	late, err := s.ourTargets(ctx)
	if err != nil {
		return err
	}
	var e edit
	if others := e.removeManagers(s.client.Snapshot(), distinct(append(targets, late...))); len(others) > 0 {
		report.notef("These managers stay, because nothing shows them to be ours: %s. If one is, run this again and name it with --controller.", listOrNone(others))
	}
	return s.commit(ctx, e, report)
}

// removeRest takes the flows first. The rows are how a second attempt would know that flows may be left.
func (s *Switch) removeRest(ctx context.Context, d departure, cookie uint16, report *Report) error {
	db := s.client.Snapshot()
	for _, b := range d.bridges {
		row := db.Bridges[ovsdb.UUID(b.ID)]
		if !openflow.HoldsOurs(db, row) {
			continue
		}
		if !report.DryRun {
			if err := s.removeFlows(ctx, b.Name, cookie, len(ourPorts(db, row)) > 0); err != nil {
				return fmt.Errorf("our flows may still be on bridge %s: %w; mend that, and run this again", b.Name, err)
			}
		}
		report.Changes = append(report.Changes, "remove our flows and meters from bridge "+b.Name)
	}
	if err := s.commit(ctx, d.removeRows(s.client.Snapshot()), report); err != nil {
		return err
	}
	return s.commit(ctx, d.removeSettings(s.client.Snapshot()), report)
}

// confirm waits until ovs-vswitchd has acted, and then reads the database once more.
func (s *Switch) confirm(ctx context.Context, d departure) error {
	root, row := s.client.Snapshot().Root()
	if err := s.client.Transact(ctx, ovsdb.Increment("Open_vSwitch", root, "next_cfg")); err != nil {
		return fmt.Errorf("cannot write to the database: %w", err)
	}
	applied, err := s.await(ctx, applyTimeout, func(db ovsdb.Database) bool {
		_, now := db.Root()
		return now.CurCfg > row.NextCfg
	})
	if left := d.removeRows(s.client.Snapshot()).changes; err == nil && len(left) > 0 {
		return fmt.Errorf("something put our rows back; run this again to %s", strings.Join(left, ", and "))
	} else if err == nil && !applied {
		return errors.New("the database holds nothing of ours, but ovs-vswitchd has not acted on that; check that it runs")
	}
	return err
}

// removeSettings takes away the keys that operators write.
func (d departure) removeSettings(db ovsdb.Database) (e edit) {
	bridges := d.bridges
	if d.whole {
		// A tunnel's uplink is marked on a bridge that need not be enrolled.
		bridges = enrolment.Read(db).Bridges
		root, row := db.Root()
		e.removeKeys("Open_vSwitch", root, "the host", row.ExternalIDs, enrolment.KeyZoneLimits)
	}
	portKeys := []string{enrolment.KeyRole, enrolment.KeyLinkRate, enrolment.KeyQueues}
	for _, b := range bridges {
		for _, id := range db.Bridges[ovsdb.UUID(b.ID)].Ports {
			port := db.Ports[id]
			e.removeKeys("Port", id, "port "+port.Name, port.ExternalIDs, portKeys...)
			for _, member := range port.Interfaces {
				e.removeKeys("Interface", member, "interface "+db.Interfaces[member].Name, db.Interfaces[member].ExternalIDs, portKeys...)
			}
		}
	}
	return e
}

func (e *edit) removeKeys(table string, id ovsdb.UUID, name string, have ovsdb.Strings, keys ...string) {
	present := slices.DeleteFunc(slices.Sorted(maps.Keys(have)), func(key string) bool { return !slices.Contains(keys, key) })
	if len(present) > 0 {
		e.add(fmt.Sprintf("remove %s from %s", listOrNone(present), name), ovsdb.Remove(table, id, "external_ids", ovsdb.Set[string](present)))
	}
}
