package hostsetup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// EnrolOptions say what to enrol. Whatever is left empty is worked out from the host.
type EnrolOptions struct {
	Controllers      []Target
	Bridges, Uplinks []string
	// Key, Cert and CA are paths, for a host that has no certificate yet.
	Key, Cert, CA string
	DryRun        bool
	// Wait is how long a controller has to accept the bridges. With 0 nothing is confirmed.
	Wait time.Duration
}

// Enrol checks the host, hands its bridges over in one transaction, and waits until a controller accepts them.
func (s *Switch) Enrol(ctx context.Context, options EnrolOptions) (Report, error) {
	db := s.client.Snapshot()
	host := enrolment.Read(db)
	report := Report{Host: host.Name, DryRun: options.DryRun, Bridges: []string{}, Changes: []string{}}
	bridges, err := bridgesToEnrol(host, options.Bridges)
	if err != nil {
		return report, err
	}
	report.Bridges = bridgeNames(bridges)
	targets, err := s.controllersToUse(ctx, options.Controllers)
	if err != nil {
		return report, err
	}
	uplinks, err := chooseUplinks(host, bridges, options.Uplinks, &report)
	if err != nil {
		return report, err
	}

	var e edit
	checkHost(db, host, bridges, &report)
	if err := e.useCertificate(db, targets, options, &report); err != nil {
		return report, err
	}
	if len(report.Refusals) > 0 {
		return report, errors.New("a check failed, so nothing was changed")
	}
	for _, target := range targets {
		checkReach(ctx, db, host, target, &report)
		e.addManager(db, target)
	}
	for _, port := range uplinks {
		e.markUplink(port)
	}
	for _, b := range bridges {
		if !b.Enrolled {
			e.add("enrol bridge "+b.Name, setKey("Bridge", ovsdb.UUID(b.ID), enrolment.KeyEnrol, "true")...)
		}
	}
	if err := s.commit(ctx, e, &report); err != nil || options.DryRun || options.Wait == 0 {
		return report, err
	}

	// A bridge keeps its mark while its controller is away, so an old mark proves nothing by itself.
	markedBefore := len(unaccepted(db, bridges)) == 0
	report.Confirmed, err = s.await(ctx, options.Wait, func(db ovsdb.Database) bool {
		return len(unaccepted(db, bridges)) == 0 && (!markedBefore || connected(db, targets))
	})
	if err != nil || report.Confirmed {
		return report, err
	}
	if db = s.client.Snapshot(); connected(db, targets) && len(unaccepted(db, bridges)) > 0 {
		return report, fmt.Errorf("the host is enrolled and connected, but no controller accepted %s within %v; 'smallfirst hosts %s' says why",
			listOrNone(unaccepted(db, bridges)), options.Wait, problem.ShellWord(host.Name))
	}
	return report, fmt.Errorf("the host is enrolled, but no controller let it in within %v. It goes on dialling; "+
		"'smallfirst hosts' says if it was turned away, and 'ovs-vsctl list manager' if it cannot connect", options.Wait)
}

func unaccepted(db ovsdb.Database, bridges []enrolment.Bridge) []string {
	return bridgeNames(slices.DeleteFunc(slices.Clone(bridges), func(b enrolment.Bridge) bool {
		return db.Bridges[ovsdb.UUID(b.ID)].ExternalIDs[enrolment.KeyZones] != ""
	}))
}

func connected(db ovsdb.Database, targets []Target) bool {
	return slices.ContainsFunc(targets, func(target Target) bool {
		return slices.ContainsFunc(managersOf(db, target), func(id ovsdb.UUID) bool { return db.Managers[id].IsConnected })
	})
}

func bridgesToEnrol(host enrolment.Host, names []string) ([]enrolment.Bridge, error) {
	switch {
	case len(names) > 0:
		return namedBridges(host, names)
	case len(host.Bridges) == 1:
		return host.Bridges, nil
	}
	return nil, fmt.Errorf("name the bridge to enrol; this host has %s", listOrNone(bridgeNames(host.Bridges)))
}

func (s *Switch) controllersToUse(ctx context.Context, named []Target) ([]Target, error) {
	if len(named) > 0 {
		return distinct(named), nil
	}
	if ours, err := s.ourTargets(ctx); err != nil || len(ours) > 0 {
		return ours, err
	}
	return []Target{{"tcp", "127.0.0.1:" + defaultPort}}, nil
}

// chooseUplinks takes a named port from any bridge, because a tunnel's way out is on another.
func chooseUplinks(host enrolment.Host, bridges []enrolment.Bridge, names []string, report *Report) (uplinks []enrolment.Port, err error) {
	chosen := map[string]bool{}
	for _, name := range names {
		port, _, found := findPort(host, name)
		if !found {
			return nil, fmt.Errorf("no bridge of this host has a port %q", name)
		}
		if !chosen[port.ID] {
			uplinks, chosen[port.ID] = append(uplinks, port), true
		}
	}
	for _, b := range bridges {
		if slices.ContainsFunc(b.Ports, func(p enrolment.Port) bool { return p.Role == enrolment.Uplink || chosen[p.ID] }) {
			continue
		}
		var candidates []string
		likely := b.LikelyUplinks()
		for _, port := range likely {
			candidates = append(candidates, port.Name)
		}
		switch len(likely) {
		case 0:
			report.notef("No port of %s looks like an uplink, so none gets queues. If it has one, name it with --uplink.", b.Name)
		case 1:
			uplinks = append(uplinks, likely[0])
			report.notef("%s is taken for the uplink of %s, as the only port that looks like one.", likely[0].Name, b.Name)
		default:
			// An unmarked NIC counts as a guest, so what comes in by it would be tagged.
			return nil, fmt.Errorf("bridge %s has several ports that may lead out of the host: %s; name each that does with --uplink", b.Name, listOrNone(candidates))
		}
	}
	return uplinks, nil
}

// findPort takes the name of a port, or of a member of a bond.
func findPort(host enrolment.Host, name string) (enrolment.Port, enrolment.Bridge, bool) {
	for _, b := range host.Bridges {
		for _, port := range b.Ports {
			named := port.Name == name || slices.ContainsFunc(port.Interfaces, func(i enrolment.Interface) bool { return i.Name == name })
			if named && port.Why != enrolment.MadeByUs {
				return port, b, true
			}
		}
	}
	return enrolment.Port{}, enrolment.Bridge{}, false
}

func (e *edit) markUplink(port enrolment.Port) {
	if port.Role == enrolment.Uplink {
		return
	}
	var operations []ovsdb.Operation
	for _, member := range port.Interfaces {
		operations = append(operations, setKey("Interface", ovsdb.UUID(member.ID), enrolment.KeyRole, string(enrolment.Uplink))...)
	}
	e.add("mark "+port.Name+" as an uplink", operations...)
}
