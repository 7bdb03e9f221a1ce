package host

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/host/zones"
	"github.com/smallfirst/smallfirst/internal/wake"
)

const (
	// maxPassInterval bounds the wait for a new thread to be found. Links, qdiscs
	// and OVSDB announce their changes.
	maxPassInterval = 5 * time.Second
	// minPassInterval gathers a burst of changes into one pass, and limits the
	// rate of repairs when another program keeps undoing ours.
	minPassInterval = 250 * time.Millisecond
)

// Run keeps the host matching the options until ctx ends, and serves metrics
// on the listener if there is one. Boosts end with it; all else stays, so that
// a restart disturbs no traffic.
func (h *Helper) Run(ctx context.Context, listener net.Listener) error {
	journal, err := setting.Open(h.options.StateDir, h.kinds())
	if err != nil {
		return err
	}
	defer journal.Close()
	journal.Flags = h.options.Flags
	_ = os.Remove(h.ovsdbMarker()) // a daemon that was killed leaves it
	defer os.Remove(h.ovsdbMarker())

	d := &daemon{Helper: h, journal: journal, metrics: newMetrics(h.supervisor), conntrack: map[string]conntrackWarnings{}}
	linksChanged := wake.NewSignal()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return txqueue.Watch(ctx, linksChanged) })
	if agent := h.options.Agent; agent != nil {
		group.Go(func() error { return agent.Run(ctx, linksChanged) })
	}
	if listener != nil {
		group.Go(func() error { return d.metrics.serve(ctx, listener) })
	}
	// The supervisor outlasts the last pass, which may yet hand it a thread.
	supervising, endBoosts := context.WithCancel(context.WithoutCancel(ctx))
	group.Go(func() error {
		h.supervisor.Run(supervising)
		return nil
	})
	group.Go(func() error {
		defer endBoosts()
		d.loop(ctx, linksChanged)
		return nil
	})
	return group.Wait()
}

type daemon struct {
	*Helper
	journal *setting.Journal
	metrics *metrics
	// What has been logged, so that it is said once.
	logged    map[setting.Result]bool
	conntrack map[string]conntrackWarnings // by datapath
	lostOVSDB bool
}

func (d *daemon) loop(ctx context.Context, linksChanged <-chan struct{}) {
	for {
		d.pass(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(minPassInterval):
		}
		select {
		case <-ctx.Done():
			return
		case <-linksChanged:
		case <-d.vswitch.Changed():
		case <-time.After(maxPassInterval - minPassInterval):
		}
	}
}

func (d *daemon) pass(ctx context.Context) {
	results, err := d.journal.Apply(d.plan(ctx, d.journal))
	if err != nil {
		// Boosts in progress are worth keeping through a full disk.
		results = append(results, setting.Result{Target: d.options.StateDir, Setting: "journal", State: setting.Failed, Reason: err.Error()})
	}
	if d.queues != nil {
		d.options.Agent.Report(d.queues, d.lackingQueues(results))
	}
	d.logResults(ctx, results)
	d.watchOVSDB()
	d.metrics.recordPass(results)
	d.watchConntrack()
}

func (d *daemon) logResults(ctx context.Context, results []setting.Result) {
	logged := map[setting.Result]bool{}
	for _, r := range setting.Condense(results) {
		level := slog.LevelInfo
		switch r.State {
		case setting.InPlace:
			continue
		case setting.Failed:
			level = slog.LevelWarn
			fallthrough
		case setting.Unavailable:
			if logged[r] = true; d.logged[r] {
				continue
			}
		}
		d.log.Log(ctx, level, string(r.State), "target", r.Target, "setting", r.Setting, "was", r.Present, "wanted", r.Wanted, "reason", r.Reason)
	}
	d.logged = logged
}

// watchOVSDB records the state of the connection. Its loss is logged as a failed setting.
func (d *daemon) watchOVSDB() {
	connected := d.viewErr == nil
	if connected && d.lostOVSDB {
		d.log.Info("connected to OVSDB again")
	}
	d.lostOVSDB = errors.Is(d.viewErr, vswitch.ErrStale)
	d.metrics.recordOVSDB(connected)
	if connected && !d.expectOVSDB {
		// A state directory that cannot be written is reported through the journal.
		d.expectOVSDB = os.WriteFile(d.ovsdbMarker(), nil, 0o600) == nil
	}
}

func (d *daemon) watchConntrack() {
	userspaceDir := ""
	if d.view.Userspace {
		userspaceDir = d.options.OVSRunDir
	}
	for _, table := range zones.Usages("/proc", userspaceDir) {
		d.metrics.recordConntrack(table)
		d.conntrack[table.Datapath] = d.conntrack[table.Datapath].update(d.log, table, d.view.Zones)
	}
}
