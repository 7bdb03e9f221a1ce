package controller

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/keepalive"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

const (
	// A manager's status lags, so a row that we cannot place is looked at for this long.
	askInterval, askTime = time.Second, 12 * time.Second
	// cutOffTime covers the time that it takes to notice a silent host.
	cutOffTime = 20 * time.Second
	// visitorLock shows which row leads to us, without taking the host from anybody.
	visitorLock = "smallfirst_visitor"
)

// managers keeps the Manager rows that lead to us out of band. ovs-vsctl set-manager makes
// them in band, which gives every bridge hidden flows that pass whatever has the manager's
// address and port, around the bridge's own firewall.
type managers struct {
	client *ovsdb.Client
	local  netip.AddrPort
	log    *slog.Logger
	// lock is the one that we have asked the host for.
	lock string
	// firstSeen is by row, for those that are in band and may yet turn out to be ours.
	firstSeen map[ovsdb.UUID]time.Time
	askAgain  <-chan time.Time
	askedAt   time.Time
	changedAt time.Time
}

func newManagers(client *ovsdb.Client, local netip.AddrPort, log *slog.Logger) *managers {
	return &managers{client: client, local: local, log: log, lock: lockName}
}

// dialledAddress is where a Manager row dials. The host is empty if it does not dial over IP.
func dialledAddress(target string) (host, port string) {
	scheme, address, _ := strings.Cut(target, ":")
	if scheme != "tcp" && scheme != "ssl" {
		return "", ""
	}
	const defaultPort = "6640"
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	return host, cmp.Or(port, defaultPort)
}

func opensBridges(row ovsdb.Manager) bool {
	host, _ := dialledAddress(row.Target)
	address, _ := netip.ParseAddr(host)
	return host != "" && host != "localhost" && !address.IsLoopback() && row.ConnectionMode.First() != "out-of-band"
}

// takeOutOfBand knows a row for ours by its address or, behind NAT or a name, by the lock that
// its peer asks for. It reports what it must not change: an operator's explicit choice, and a
// row that only may be a fellow controller's, which is down.
func (m *managers) takeOutOfBand(ctx context.Context, db ovsdb.Database) (problems []status.HostProblem) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	now, seen := time.Now(), map[ovsdb.UUID]time.Time{}
	var operations []ovsdb.Operation
	var asking []ovsdb.UUID
	m.askAgain = nil
	for _, id := range slices.Sorted(maps.Keys(db.Managers)) {
		row := db.Managers[id]
		if !opensBridges(row) {
			continue
		}
		host, port := dialledAddress(row.Target)
		address, _ := netip.ParseAddr(host)
		ourPort := port == strconv.Itoa(int(m.local.Port()))
		ours := ourPort && address == m.local.Addr() || enrolment.HostOwner.Owns(row.ExternalIDs)
		if seen[id] = cmp.Or(m.firstSeen[id], now); !ours && now.Sub(seen[id]) < askTime {
			if m.askAgain = time.After(askInterval); now.Sub(m.askedAt) >= askInterval/2 {
				asking, _ = m.client.ManagersAsking(ctx, m.lock) // asked again shortly
				m.askedAt = now
			}
			ours = slices.Contains(asking, id)
		}
		switch {
		case ours && len(row.ConnectionMode) == 0:
			operations = append(operations,
				ovsdb.Update("Manager", id, ovsdb.Row{"connection_mode": "out-of-band"}),
				ovsdb.Add("Manager", id, "external_ids", enrolment.HostOwner.Mark()))
		case ours && !enrolment.HostOwner.Owns(row.ExternalIDs):
			// The mark is how we know it for ours from now on.
			operations = append(operations, ovsdb.Add("Manager", id, "external_ids", enrolment.HostOwner.Mark()))
			fallthrough
		case ours || ourPort && !row.IsConnected && now.Sub(seen[id]) >= askTime:
			problems = append(problems, problem.InBand(row.Target))
		}
	}
	if m.firstSeen = seen; len(operations) == 0 {
		return problems
	}
	m.changedAt = now
	if err := m.client.Transact(ctx, operations...); err != nil {
		m.askAgain = time.After(askInterval)
		return append(problems, problem.Database(err))
	}
	m.log.Info("took our manager out of band")
	return problems
}

// takeVisitorOutOfBand is for a host that is turned away. If that leaves rows that we cannot
// place, it keeps the connection for as long as ctx allows, until their status shows ours.
func (m *managers) takeVisitorOutOfBand(ctx context.Context) {
	m.lock = visitorLock
	m.takeOutOfBand(ctx, m.client.Snapshot())
	if m.askAgain == nil || m.client.Lock(ctx, m.lock) != nil {
		return
	}
	for m.askAgain != nil {
		select {
		case <-m.askAgain:
			m.takeOutOfBand(ctx, m.client.Snapshot())
		case <-m.client.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

// noteCutOff is for a host whose own address is on a bridge that lets nothing of its own
// through. It can no longer dial, so the reason has to outlast its connection.
func (h *host) noteCutOff(err error) {
	if !errors.Is(err, keepalive.ErrSilent) || time.Since(h.managers.changedAt) > cutOffTime {
		return
	}
	cutOff := problem.CutOff(h.peer.address)
	h.controller.turnedAway.note(h.name, h.peer.address, cutOff, time.Hour)
	h.admitted.publish(cutOff)
}
