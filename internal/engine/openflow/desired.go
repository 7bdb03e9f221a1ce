package openflow

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// hostState is a plan in this engine's terms. It does not change once made.
type hostState struct {
	plan   *plan.Host
	layout meter.Layout
	// lastNumber is at or above the highest guest number.
	lastNumber int
	// bridges holds those that are enrolled, and those that still carry something of ours.
	bridges  map[ovsdb.UUID]*bridgeState
	problems []status.HostProblem
}

// bridgeState is what one bridge should hold, and what the database says of it.
type bridgeState struct {
	plan.Bridge
	revision   int64
	datapathID uint64
	enrolled   bool
	// active is unset if all that we added has to go.
	active bool
	// refused is set if the database shows that our pipeline cannot run here.
	refused bool
	// marked is set if the bridge's row says that it may have flows of ours, and holdsOurs
	// if it has that mark or our Controller row.
	marked, holdsOurs bool
	// reachable is set if it speaks our OpenFlow.
	reachable bool
	// hasPrimary is set if it has a controller of its own, and failOpen is the problem if that is away.
	hasPrimary  bool
	failOpen    *status.HostProblem
	meterBridge meterBridge
	config      meter.Config
	// guests are by their number in config.
	guests   map[int]plan.Guest
	problems []status.HostProblem
}

func desiredState(db ovsdb.Database, host *plan.Host, resolve plan.Resolver, layout meter.Layout, numbers *guestNumbers) *hostState {
	h := &hostState{plan: host, layout: layout, bridges: map[ovsdb.UUID]*bridgeState{}}
	numbers.begin(db, layout)
	for _, planned := range host.Bridges {
		// The plan may be a moment older than db.
		if _, exists := db.Bridges[ovsdb.UUID(planned.ID)]; !exists {
			continue
		}
		b := h.addBridge(db, planned)
		if b.enrolled = true; host.Limits.Mode != policy.Off {
			h.admit(db, b)
		}
		if b.active {
			h.configure(db, b, resolve, numbers)
		}
	}
	for id, row := range db.Bridges {
		if h.bridges[id] == nil && HoldsOurs(db, row) && !enrolment.HostOwner.Owns(row.ExternalIDs) {
			h.addBridge(db, plan.Bridge{ID: string(id), Name: row.Name, Datapath: cmp.Or(row.DatapathType, enrolment.KernelDatapath)})
		}
	}
	h.lastNumber, h.problems = numbers.ceiling(), h.hostProblems(db)
	return h
}

func (h *hostState) addBridge(db ovsdb.Database, planned plan.Bridge) *bridgeState {
	row := db.Bridges[ovsdb.UUID(planned.ID)]
	b := &bridgeState{
		Bridge: planned, revision: h.plan.Revision, datapathID: datapathIDOf(row),
		marked: row.ExternalIDs[enrolment.KeyZones] != "", holdsOurs: HoldsOurs(db, row), reachable: speaksOpenFlow15(row),
		meterBridge: findMeterBridge(db, row),
	}
	if b.marked && !b.reachable {
		b.problems = append(b.problems, problem.Stranded(b.Name))
	}
	h.bridges[ovsdb.UUID(planned.ID)] = b
	return b
}

func datapathIDOf(row ovsdb.Bridge) uint64 {
	id, _ := strconv.ParseUint(row.DatapathID.First(), 16, 64)
	return id
}

// admit makes a bridge active, unless the database rules that out.
func (h *hostState) admit(db ovsdb.Database, b *bridgeState) {
	obstacles := Obstacles(db, db.Bridges[ovsdb.UUID(b.ID)])
	if clash, found := zoneClash(db, h.layout, b); found {
		obstacles = append(obstacles, clash)
	}
	b.refused, b.active, b.problems = len(obstacles) > 0, len(obstacles) == 0, append(b.problems, obstacles...)
}

func (h *hostState) configure(db ovsdb.Database, b *bridgeState, resolve plan.Resolver, numbers *guestNumbers) {
	row, limits := db.Bridges[ovsdb.UUID(b.ID)], h.plan.Limits
	b.problems = append(b.problems, b.Problems...)
	b.notePrimaries(db, row)
	b.config = meter.Config{
		Tagging: meter.Tagging{
			Enforce: limits.Mode == policy.Enforce, SmallDSCP: limits.SmallDSCP, LargeDSCP: limits.LargeDSCP, SmallQueue: h.plan.SmallQueue,
			Userspace: b.Datapath != enrolment.KernelDatapath, MeterPort: b.meterBridge.port,
		},
		Resolve: func(tenant string, addr netip.Addr) meter.Destination {
			return meter.Destination(resolve(tenant, addr))
		},
	}
	if exporters := Exporters(row); len(exporters) > 0 && b.config.Enforce {
		b.problems = append(b.problems, problem.Telemetry(h.plan.Name, b.Name, strings.Join(exporters, " and ")))
	}
	b.guests = make(map[int]plan.Guest, len(b.Guests))
	for _, g := range b.Guests {
		number := numbers.of(ovsdb.UUID(g.ID))
		if number == 0 {
			b.problems = append(b.problems, problem.TooManyGuests(b.Name, g.Name, meter.MaxGuests))
			continue
		}
		b.guests[number] = g
		b.config.Guests = append(b.config.Guests, meter.Guest{Number: number, Identity: g.ID, Port: g.Number, MAC: g.MAC, Tenant: g.Tenant, Limits: g.Limits})
	}
}

// notePrimaries does not wait for the bridge to fail open, which nothing would show: the
// flow that then outranks ours is hidden.
func (b *bridgeState) notePrimaries(db ovsdb.Database, row ovsdb.Bridge) {
	var targets []string
	connected := false
	for _, id := range row.Controllers {
		if controller := db.Controllers[id]; isPrimary(controller) {
			targets, connected = append(targets, controller.Target), connected || controller.IsConnected
		}
	}
	if b.hasPrimary = len(targets) > 0; b.hasPrimary && !connected && row.FailMode.First() != "secure" {
		slices.Sort(targets)
		b.failOpen = new(problem.FailOpen(b.Name, strings.Join(targets, " or ")))
	}
}

func isPrimary(row ovsdb.Controller) bool {
	if len(row.Type) > 0 {
		return row.Type.First() == "primary"
	}
	listens := strings.HasPrefix(row.Target, "p")
	return !listens
}

func (h *hostState) hostProblems(db ovsdb.Database) (problems []status.HostProblem) {
	anyActive, anyKernel := false, false
	for _, b := range h.bridges {
		anyActive, anyKernel = anyActive || b.active, anyKernel || b.active && !b.config.Userspace
	}
	_, root := db.Root()
	if version := root.Version.First(); anyActive && version != "" && !db.AtLeast(2, 16) {
		problems = append(problems, problem.LooseMeters(version))
	}
	if anyKernel && db.Datapaths[root.Datapaths[enrolment.KernelDatapath]].Capabilities["ct_timeout"] == "false" {
		problems = append(problems, problem.NoTimeouts())
	}
	return problems
}
