package agent

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/lab/fakedatapath"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// fakeHost is a machine with a real agent, and a fake of each part that needs root.
type fakeHost struct {
	*controllertest.Rig
	t          *testing.T
	controller *controllertest.Controller
	options    Options
	datapath   *fakedatapath.Kernel
	ovs        *fakeswitch.Host
	stop       func()
	changed    wake.Signal

	mu      sync.Mutex
	devices map[int]enrolment.Device
	// foreign has the kinds of others' root qdiscs, and lacking the helper's failures, by device.
	foreign, lacking map[string]string
	// queued is what the helper has been asked for last.
	queued  string
	ovsUp   bool
	clients []*ovsdb.Client
}

// story starts with a controller, and a host whose agent is not running yet.
func story(t *testing.T, tell func(h *fakeHost)) {
	controllertest.Run(t, func(t *testing.T, r *controllertest.Rig) {
		h := &fakeHost{
			Rig: r, t: t, datapath: fakedatapath.New(), changed: wake.NewSignal(),
			devices: map[int]enrolment.Device{}, foreign: map[string]string{}, lacking: map[string]string{},
		}
		h.startController()
		h.options = Options{
			Controllers: []string{"tcp:" + h.controller.Manager}, Bridges: []string{"br0"}, Uplinks: []string{"eth0"}, Name: "hv1",
			StateDir: t.TempDir(), Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
		}
		tell(h)
	})
}

func (h *fakeHost) startController() {
	h.controller = h.StartController("192.0.2.1", controller.Options{})
}

func (h *fakeHost) edit(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
	h.changed.Raise()
}

func (h *fakeHost) index(name string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range h.devices {
		if d.Name == name {
			return d.Index
		}
	}
	return 0
}

// add makes devices of a kind, on a bridge unless master is empty.
func (h *fakeHost) add(kind, master string, names ...string) {
	bridge := h.index(master)
	h.edit(func() {
		for _, name := range names {
			index := len(h.devices) + 1
			h.devices[index] = enrolment.Device{Index: index, Name: name, Kind: kind, Master: bridge, Up: true}
		}
	})
}

func (h *fakeHost) change(name string, edit func(*enrolment.Device)) {
	index := h.index(name)
	h.edit(func() {
		d := h.devices[index]
		edit(&d)
		h.devices[index] = d
	})
}

func (h *fakeHost) linuxBridge() {
	h.add("bridge", "", "br0")
	h.add("tun", "br0", "tap1", "tap2")
	h.add("device", "br0", "eth0")
}

// ovsBridge is linuxBridge in Open vSwitch, with a bridge that nobody has enrolled.
func (h *fakeHost) ovsBridge() {
	h.add("openvswitch", "", "ovs-system", "br0")
	h.add("tun", "ovs-system", "tap1", "tap2")
	h.add("device", "ovs-system", "eth0")
	h.ovs = fakeswitch.NewHost("hv1", 1, 2)
	h.vsctl("remove bridge br0 external_ids smallfirst -- remove interface eth0 external_ids smallfirst-role")
	h.setOVSDB(true)
	h.options.Name = ""
}

func (h *fakeHost) vsctl(commands string) {
	h.t.Helper()
	h.Check(h.ovs.Vsctl(commands))
}

func (h *fakeHost) setOVSDB(up bool) {
	h.edit(func() {
		for _, client := range h.clients {
			client.Close()
		}
		h.ovsUp, h.clients = up, nil
	})
}

func (h *fakeHost) dialOVSDB(ctx context.Context) (*ovsdb.Client, error) {
	h.mu.Lock()
	up := h.ovsUp
	h.mu.Unlock()
	if !up {
		return nil, vswitch.ErrNotRunning
	}
	client, err := h.ovs.OpenDatabase(ctx)
	if err == nil {
		h.mu.Lock()
		h.clients = append(h.clients, client)
		h.mu.Unlock()
	}
	return client, err
}

func (h *fakeHost) list() (map[int]enrolment.Device, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.devices), nil
}

type fakeFollower struct{ *fakeHost }

func (fakeFollower) Run(context.Context) error  { return nil }
func (fakeFollower) Doubt(int)                  {}
func (f fakeFollower) Changed() <-chan struct{} { return f.changed }

func (f fakeFollower) Read() (map[int]enrolment.Device, []int, error) {
	all, err := f.list()
	return all, slices.Collect(maps.Keys(all)), err
}

func (h *fakeHost) newAgent() *Agent {
	a := New(h.options)
	a.database, a.dial = newDatabase(h.dialOVSDB), h.Dialer("198.51.100.1")
	a.kernel = kernel{
		devices: h.list, datapath: h.datapath.Open,
		follow: func() (deviceFollower, error) { return fakeFollower{h}, nil },
		link: func(d enrolment.Device) enrolment.Link {
			h.mu.Lock()
			defer h.mu.Unlock()
			return enrolment.Link{Speed: map[bool]policy.Rate{true: policy.Gbit}[d.Up], ForeignQdisc: h.foreign[d.Name]}
		},
	}
	return a
}

// start ends any earlier agent.
func (h *fakeHost) start() {
	if h.stop != nil {
		h.stop()
	}
	a, due := h.newAgent(), wake.NewSignal()
	h.stop = h.Start(func(ctx context.Context) {
		var helper sync.WaitGroup
		defer helper.Wait()
		helper.Go(func() { h.fakeHelper(ctx, a, due) })
		if err := a.Run(ctx, due); err != nil {
			h.t.Error(err)
		}
	})
}

func (h *fakeHost) fakeHelper(ctx context.Context, a *Agent, due wake.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		}
		asked := a.Queues()
		h.mu.Lock()
		if asked.Undecided == "" {
			h.queued = ""
			for _, uplink := range asked.Uplinks {
				h.queued += fmt.Sprintf("%s:%d ", uplink.Name, asked.SmallDSCP)
			}
		}
		lacking := maps.Clone(h.lacking)
		h.mu.Unlock()
		a.Report(asked, lacking)
	}
}

func (h *fakeHost) status() status.Host {
	described, _ := h.controller.Host("hv1")
	return described
}

// becomes waits for the first bridge's state, the host's problems, and the revision that goes with that state.
func (h *fakeHost) becomes(state status.BridgeState, codes ...string) {
	h.t.Helper()
	revision := h.Intent.Revision()
	if state == status.BridgeRefused || state == status.BridgeFailing || slices.Contains(codes, "no_database") && state == status.BridgeConnecting {
		revision = 0
	}
	h.Eventually(func() error {
		s := h.status()
		var got []string
		for _, p := range s.Problems {
			got = append(got, p.Code)
		}
		if len(s.Bridges) == 0 || s.Bridges[0].State != state || !slices.Equal(got, codes) || s.AppliedRevision != revision {
			return fmt.Errorf("want %s at revision %d with %v; the host is %+v", state, revision, codes, s)
		}
		return nil
	})
}

// has waits until these devices carry a program, and the helper has been asked for these queues.
func (h *fakeHost) has(programs, queues string) {
	h.t.Helper()
	h.Eventually(func() error {
		h.mu.Lock()
		defer h.mu.Unlock()
		var names []string
		for _, index := range h.datapath.Carriers() {
			names = append(names, h.devices[index].Name)
		}
		return controllertest.Equal("programs | queues", strings.Join(names, " ")+" | "+strings.TrimSpace(h.queued), programs+" | "+queues)
	})
}

func (h *fakeHost) rate(port string) policy.Rate {
	return h.datapath.Port(h.index(port)).Config.Limits.Rate
}

// rows describes the QoS rows, by port.
func (h *fakeHost) rows() (rows []string) {
	client, err := h.ovs.OpenDatabase(h.t.Context())
	h.Check(err)
	defer client.Close()
	db := client.Snapshot()
	for id, qos := range db.QoS {
		on := "nothing"
		for _, port := range db.Ports {
			if port.QoS.First() == id {
				on = port.Name
			}
		}
		rows = append(rows, fmt.Sprint(on, ":", qos.Type, ":", qos.ExternalIDs["smallfirst-owner"]))
	}
	slices.Sort(rows)
	return rows
}

func (h *fakeHost) want(what string, got, want any) {
	h.t.Helper()
	h.Check(controllertest.Equal(what, fmt.Sprint(got), fmt.Sprint(want)))
}

func (h *fakeHost) remedy() string { return h.status().Problems[0].Remedy }
