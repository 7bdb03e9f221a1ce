package hostsetup

import (
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/engine/openflow"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

const dialTimeout = 3 * time.Second

// checkHost looks at what the database shows. A bridge's flows are for the controller to judge.
func checkHost(db ovsdb.Database, host enrolment.Host, bridges []enrolment.Bridge, report *Report) {
	if err := policy.ValidateName("system-id", host.Name); err != nil && host.Name != "" {
		report.Refusals = append(report.Refusals, problem.BadName(err))
	}
	for _, b := range bridges {
		row := db.Bridges[ovsdb.UUID(b.ID)]
		report.Refusals = append(report.Refusals, openflow.Obstacles(db, row)...)
		for _, exporter := range openflow.Exporters(row) {
			report.Warnings = append(report.Warnings, problem.Telemetry(host.Name, b.Name, exporter))
		}
		if own := primaryControllers(db, row); len(own) > 0 && row.FailMode.First() != "secure" {
			report.Warnings = append(report.Warnings, status.HostProblem{Code: "fail_open", Bridge: b.Name, Message: fmt.Sprintf(
				"bridge %s fails open when its own controller, %s, is away for 15 s; nothing is tagged until that is back", b.Name, listOrNone(own))})
		}
		for _, other := range host.Bridges {
			if id := row.DatapathID.First(); id != "" && other.ID != b.ID && db.Bridges[ovsdb.UUID(other.ID)].DatapathID.First() == id {
				report.notef("Bridges %s and %s have the same datapath id; the controller tells them apart by name.", b.Name, other.Name)
			}
		}
	}
}

func primaryControllers(db ovsdb.Database, bridge ovsdb.Bridge) (targets []string) {
	for _, id := range bridge.Controllers {
		// Without a type, those that listen are service controllers; their schemes start with a p.
		row := db.Controllers[id]
		if kind := row.Type.First(); kind == "primary" || kind == "" && row.Target != "" && row.Target[0] != 'p' {
			targets = append(targets, row.Target)
		}
	}
	return targets
}

// checkReach only warns, because a host may be enrolled before its controller runs.
func checkReach(ctx context.Context, db ovsdb.Database, host enrolment.Host, target Target, report *Report) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	bridge := secureBridgeTowards(ctx, db, host, target)
	warning := status.HostProblem{Code: "unreachable", Bridge: bridge, Remedy: "check that the controller runs, and that its --ovsdb-listen is that address"}
	if bridge != "" {
		warning.Remedy = fmt.Sprintf("this host's address is on bridge %s, which is fail_mode=secure: its flows must pass ARP, and TCP between the host and the controller", bridge)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", target.address)
	if err == nil {
		_ = conn.Close() // nothing was written
	}
	inBand := slices.ContainsFunc(managersOf(db, target), func(id ovsdb.UUID) bool { return db.Managers[id].ConnectionMode.First() != outOfBand })
	switch {
	case err != nil:
		warning.Message = fmt.Sprintf("controller %s cannot be reached from this host: %v", target, err)
	case bridge != "" && inBand:
		warning.Message = fmt.Sprintf("controller %s may be reachable only through the hidden flows of its in-band manager, which go now", target)
	default:
		return
	}
	report.Warnings = append(report.Warnings, warning)
}

// secureBridgeTowards names the fail_mode=secure bridge, if any, that has the address from which the host dials.
func secureBridgeTowards(ctx context.Context, db ovsdb.Database, host enrolment.Host, target Target) string {
	// Connecting a UDP socket looks the route up, and sends nothing.
	conn, err := new(net.Dialer).DialContext(ctx, "udp", target.address)
	if err != nil {
		return ""
	}
	defer conn.Close()
	source := conn.LocalAddr().(*net.UDPAddr).IP
	devices, _ := net.Interfaces() // without them the warning is only less exact
	for _, device := range devices {
		_, bridge, found := findPort(host, device.Name)
		if !found || db.Bridges[ovsdb.UUID(bridge.ID)].FailMode.First() != "secure" {
			continue
		}
		addresses, _ := device.Addrs()
		for _, address := range addresses {
			if prefix, ok := address.(*net.IPNet); ok && prefix.IP.Equal(source) {
				return bridge.Name
			}
		}
	}
	return ""
}
