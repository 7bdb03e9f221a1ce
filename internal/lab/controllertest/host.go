package controllertest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// Host is a fake switch on a rig.
type Host struct {
	*fakeswitch.Host
	Name string
	// Dial may be replaced before Connect.
	Dial fakeswitch.Dialer
	// Disconnect undoes Connect, for good.
	Disconnect func()

	rig *Rig
}

// AddHost makes a host with an address of its own, which dials nobody yet.
func (r *Rig) AddHost(name string, guests int) *Host {
	r.hosts++
	return &Host{Host: fakeswitch.NewHost(name, r.hosts, guests), Name: name, Dial: r.Dialer(fmt.Sprint("198.51.100.", r.hosts)), rig: r}
}

// Connect has the host dial managers.
func (h *Host) Connect(managers ...string) {
	h.Disconnect = h.rig.Start(func(ctx context.Context) { h.Run(ctx, h.Dial, managers...) })
}

// Do runs an ovs-vsctl command.
func (h *Host) Do(command string) {
	h.rig.t.Helper()
	h.rig.Check(h.Vsctl(command))
}

// Status is what the controller that drives the host says of it, or zero.
func (h *Host) Status() status.Host {
	for _, c := range h.rig.controllers {
		if described, driven := c.Host(h.Name); driven {
			return described
		}
	}
	return status.Host{}
}

// Problem is the host's first with that code, which it must have.
func (h *Host) Problem(code string) status.HostProblem {
	h.rig.t.Helper()
	problems := h.Status().Problems
	i := slices.IndexFunc(problems, func(p status.HostProblem) bool { return p.Code == code })
	if i < 0 {
		h.rig.t.Fatalf("%s has no problem %s, but %v", h.Name, code, problems)
	}
	return problems[i]
}

// Unlisted stands for the state of a bridge that the status leaves out.
const Unlisted status.BridgeState = "unlisted"

// Is holds if just one controller drives the host, and both answers and has published that its
// first bridge is in a state, and that it has these problems and no others.
func (h *Host) Is(state status.BridgeState, codes ...string) error {
	var drivers []*Controller
	for _, c := range h.rig.controllers {
		if _, driven := c.Host(h.Name); driven {
			drivers = append(drivers, c)
		}
	}
	if len(drivers) != 1 {
		return fmt.Errorf("%d controllers drive %s", len(drivers), h.Name)
	}
	live := h.Status()
	published, _ := drivers[0].Published(h.Name)
	want := fmt.Sprint(state, slices.Sorted(slices.Values(codes)))
	return cmp.Or(
		Equal(fmt.Sprintf("status of %s, with %v", h.Name, live.Problems), summarise(live), want),
		Equal("published status of "+h.Name, summarise(published), want),
		Equal("published revision of "+h.Name, published.AppliedRevision, live.AppliedRevision))
}

func summarise(h status.Host) string {
	state, codes := Unlisted, []string(nil)
	if len(h.Bridges) > 0 {
		state = h.Bridges[0].State
	}
	for _, p := range h.Problems {
		codes = append(codes, p.Code)
	}
	slices.Sort(codes)
	return fmt.Sprint(state, codes)
}

// Becomes waits until the host Is so.
func (h *Host) Becomes(state status.BridgeState, codes ...string) {
	h.rig.t.Helper()
	h.rig.Eventually(func() error { return h.Is(state, codes...) })
}

// Settles is Becomes, and then requires that neither the status nor the database changes
// through a few checks and a survey.
func (h *Host) Settles(state status.BridgeState, codes ...string) {
	h.rig.t.Helper()
	h.Becomes(state, codes...)
	before := h.Transactions()
	h.rig.Throughout(10*time.Second, func() error {
		return cmp.Or(h.Is(state, codes...), Equal("transactions of a host at rest", h.Transactions(), before))
	})
}

// Confirms waits for the host to have applied a revision.
func (h *Host) Confirms(revision int64) {
	h.rig.t.Helper()
	h.rig.Eventually(func() error { return Equal("applied revision", h.Status().AppliedRevision, revision) })
}

// Database reads the host's rows.
func (h *Host) Database() ovsdb.Database {
	h.rig.t.Helper()
	client, err := h.OpenDatabase(h.rig.t.Context())
	h.rig.Check(err)
	defer client.Close()
	return client.Snapshot()
}

func (h *Host) onBridge(name string, do func(context.Context, *ofctl.Conn) error) {
	h.rig.t.Helper()
	conn, err := h.OpenBridge(h.rig.t.Context(), name)
	h.rig.Check(err)
	defer conn.Close()
	h.rig.Check(do(h.rig.t.Context(), conn))
}

// Flows reads a bridge's selected flows.
func (h *Host) Flows(bridge string, selection ofctl.Selection) (flows []ofctl.Flow) {
	h.rig.t.Helper()
	h.onBridge(bridge, func(ctx context.Context, conn *ofctl.Conn) error {
		all, err := conn.Flows(ctx, selection)
		for _, f := range all {
			flows = append(flows, f.Flow)
		}
		return err
	})
	return flows
}

// AddFlows adds or replaces flows behind the controller's back.
func (h *Host) AddFlows(bridge string, flows ...ofctl.Flow) {
	h.rig.t.Helper()
	h.onBridge(bridge, func(ctx context.Context, conn *ofctl.Conn) error { return conn.ChangeFlows(ctx, nil, flows) })
}

// DeleteFlows deletes flows behind the controller's back.
func (h *Host) DeleteFlows(bridge string, flows ...ofctl.Flow) {
	h.rig.t.Helper()
	h.onBridge(bridge, func(ctx context.Context, conn *ofctl.Conn) error { return conn.ChangeFlows(ctx, flows, nil) })
}

// Meters reads a bridge's meters.
func (h *Host) Meters(bridge string) (meters []ofctl.Meter) {
	h.rig.t.Helper()
	h.onBridge(bridge, func(ctx context.Context, conn *ofctl.Conn) (err error) {
		meters, err = conn.Meters(ctx)
		return err
	})
	return meters
}

// ChangeMeters changes meters behind the controller's back.
func (h *Host) ChangeMeters(bridge string, changes ofctl.MeterChanges) {
	h.rig.t.Helper()
	h.onBridge(bridge, func(ctx context.Context, conn *ofctl.Conn) error {
		refused, err := conn.ChangeMeters(ctx, changes)
		return cmp.Or(err, Equal("refused meters", len(refused), 0))
	})
}
