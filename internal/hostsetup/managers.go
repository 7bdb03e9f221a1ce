package hostsetup

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/ovsdb"
)

const (
	// controllerLock is the database lock that every controller asks for, and the host's owner holds.
	controllerLock = "smallfirst"
	defaultPort    = "6640"
	outOfBand      = "out-of-band"
)

var dnsName = regexp.MustCompile(`^[A-Za-z0-9.-]*[A-Za-z][A-Za-z0-9.-]*$`)

// Target is where a host dials a controller. Two spellings of one target compare equal.
type Target struct{ scheme, address string }

// ParseTarget reads a target as ovs-vsctl set-manager takes it.
func ParseTarget(text string) (Target, error) {
	scheme, address, _ := strings.Cut(text, ":")
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, defaultPort
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		} else if strings.Contains(host, ":") {
			host = ""
		}
	}
	ip, ipErr := netip.ParseAddr(host)
	if ipErr == nil {
		host = ip.String()
	}
	number, portErr := strconv.ParseUint(port, 10, 16)
	if scheme != "tcp" && scheme != "ssl" || ipErr != nil && !dnsName.MatchString(host) || ip.Zone() != "" || portErr != nil || number == 0 {
		return Target{}, fmt.Errorf("%q is no controller's address; write it as ssl:192.0.2.10:6640 or tcp:127.0.0.1:6640", text)
	}
	return Target{scheme, net.JoinHostPort(host, strconv.FormatUint(number, 10))}, nil
}

func (t Target) String() string { return t.scheme + ":" + t.address }

// managersOf lists the rows that dial a target.
func managersOf(db ovsdb.Database, target Target) (rows []ovsdb.UUID) {
	for _, id := range slices.Sorted(maps.Keys(db.Managers)) {
		if dialled, err := ParseTarget(db.Managers[id].Target); err == nil && dialled == target {
			rows = append(rows, id)
		}
	}
	return rows
}

// ourTargets knows a manager by our mark or, if set-manager made it, by the lock that its peer asks for.
func (s *Switch) ourTargets(ctx context.Context) (targets []Target, err error) {
	asking, err := s.client.ManagersAsking(ctx, controllerLock)
	if err != nil {
		return nil, fmt.Errorf("cannot read the managers: %w", err)
	}
	for id, row := range s.client.Snapshot().Managers {
		if target, err := ParseTarget(row.Target); err == nil && (enrolment.HostOwner.Owns(row.ExternalIDs) || slices.Contains(asking, id)) {
			targets = append(targets, target)
		}
	}
	return distinct(targets), nil
}

func distinct(targets []Target) []Target {
	return slices.Compact(slices.SortedFunc(slices.Values(targets), func(a, b Target) int { return strings.Compare(a.String(), b.String()) }))
}

// addManager keeps ours out of band: one in band gives every bridge hidden flows around its firewall.
func (e *edit) addManager(db ovsdb.Database, target Target) {
	rows := managersOf(db, target)
	if len(rows) == 0 {
		root, _ := db.Root()
		name := "manager" + strconv.Itoa(len(e.operations))
		e.add(fmt.Sprintf("add manager %s, out of band", target),
			ovsdb.Insert("Manager", name, ovsdb.Row{"target": target.String(), "connection_mode": outOfBand, "external_ids": enrolment.HostOwner.Mark()}),
			ovsdb.Add("Open_vSwitch", root, "manager_options", ovsdb.Named(name)))
	}
	for _, id := range rows {
		if row := db.Managers[id]; row.ConnectionMode.First() != outOfBand || !enrolment.HostOwner.Owns(row.ExternalIDs) {
			e.add(fmt.Sprintf("mark manager %s as ours, out of band", row.Target),
				ovsdb.Update("Manager", id, ovsdb.Row{"connection_mode": outOfBand}),
				ovsdb.Add("Manager", id, "external_ids", enrolment.HostOwner.Mark()))
		}
	}
}

// removeManagers also takes away the certificate settings that Enrol made, unless something else has come to use them.
func (e *edit) removeManagers(db ovsdb.Database, targets []Target) (others []string) {
	root, _ := db.Root()
	kept := maps.Clone(db.Managers)
	for _, target := range targets {
		for _, id := range managersOf(db, target) {
			e.add("remove manager "+kept[id].Target, ovsdb.Remove("Open_vSwitch", root, "manager_options", id))
			delete(kept, id)
		}
	}
	usesTLS := func(target string) bool { return strings.HasPrefix(strings.TrimPrefix(target, "p"), "ssl:") }
	for _, row := range kept {
		others = append(others, row.Target)
	}
	needed := slices.ContainsFunc(others, usesTLS)
	for _, row := range db.Controllers {
		needed = needed || usesTLS(row.Target) && !enrolment.HostOwner.Owns(row.ExternalIDs)
	}
	for id, row := range db.SSL {
		if enrolment.HostOwner.Owns(row.ExternalIDs) && !needed {
			e.add("stop using certificate "+row.Certificate, ovsdb.Remove("Open_vSwitch", root, "ssl", id))
		}
	}
	slices.Sort(others)
	return others
}
