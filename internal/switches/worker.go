package switches

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	firstRetry = 500 * time.Millisecond
	// rolloutPoll is how often a worker asks whether the hosts have left an old DSCP behind.
	rolloutPoll   = 250 * time.Millisecond
	maxErrorBytes = 1000
)

// A worker reconciles one switch for as long as this controller owns it.
type worker struct {
	*Manager
	fleet Fleet
	name  string
	log   *slog.Logger
}

// goalOf returns a switch's goal, in which the old DSCPs that are given stay small.
func goalOf(r record, d tagPolicy, old []int) driver.Goal {
	g := driver.Goal{Tags: d.tags()}
	if d.Enforced && !r.Deleting {
		g.Ports = r.Config.Ports
	}
	g.Small = slices.Compact(slices.Sorted(slices.Values(append(g.Small, old...))))
	return g
}

func warningsOf(g driver.Goal, d tagPolicy) []string {
	if !d.Enforced {
		return []string{"no host is in enforce mode, so guests choose their own DSCP; until one is, the switch has none of our queues"}
	}
	warnings := g.Warnings()
	if len(g.Small) > 1 {
		warnings = append(warnings, fmt.Sprintf("DSCPs %s are all small until every host has confirmed %d", driver.JoinDSCPs(g.Small, ", "), d.Small))
	}
	return warnings
}

// oldDSCPsInUse returns those of a switch's small DSCPs that some host may still give to small packets.
func (w *worker) oldDSCPsInUse(intent *policy.Intent, confirmed []int) []int {
	p := intent.Policy()
	old := slices.DeleteFunc(slices.Clone(confirmed), func(d int) bool { return d == int(p.SmallDSCP) })
	if len(old) == 0 {
		return nil
	}
	switch rollout := w.fleet.Rollout(p.Revision); {
	case !rollout.Complete:
		return old
	case rollout.Offline > 0:
		// An offline host may still send an old DSCP, which stays small unless it is now the large one.
		return slices.DeleteFunc(old, func(d int) bool { return d == int(p.LargeDSCP) })
	}
	return nil
}

// run visits the switch whenever its goal changes, and in between to look for drift.
func (w *worker) run(ctx context.Context) {
	var visited string
	var due time.Time
	retry := backoff.NewExponentialBackOff()
	retry.InitialInterval, retry.Multiplier, retry.MaxInterval = firstRetry, 2, w.options.CheckInterval
	for ctx.Err() == nil {
		intentChanged, recordChanged := w.store.IntentChanged(), w.records.Changed()
		sleep := w.options.CheckInterval
		row, found := w.records.Get(w.name)
		if intent := w.store.Current(); intent != nil && found && !row.Value.manual() {
			last, _ := w.reports.Get(w.name)
			d := tagPolicyOf(intent)
			g := goalOf(row.Value, d, w.oldDSCPsInUse(intent, last.Value.Status.SmallDSCPs))
			task := fmt.Sprint(row.Value.Stamp, d, g.Small)
			if task != visited || !time.Now().Before(due) {
				pause := w.options.CheckInterval
				if task != visited {
					retry.Reset()
				}
				if w.pass(ctx, row, last.Value, g, d) {
					retry.Reset()
				} else {
					pause = min(pause, retry.NextBackOff())
				}
				visited, due = task, time.Now().Add(pause)
			}
			if sleep = time.Until(due); len(g.Small) > 1 {
				sleep = min(sleep, rolloutPoll)
			}
		}
		select {
		case <-intentChanged:
		case <-recordChanged:
		case <-time.After(sleep):
		case <-ctx.Done():
		}
	}
}

// A pass is one visit to a switch.
type pass struct {
	*worker
	row    store.Row[record]
	goal   driver.Goal
	report report
	// wasApplied is set if the switch had reached this very goal, so that any difference is drift.
	wasApplied bool
	// writing is set once the pass may have begun to change the switch.
	writing atomic.Bool
}

// untilReplaced returns a context that ends if an operator writes the switch anew while it is only
// being read, so that a corrected address need not wait for the wrong one to time out.
func (p *pass) untilReplaced(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stamp := p.row.Value.Stamp
	go func() {
		p.await(ctx, func() bool {
			row, _ := p.records.Get(p.name)
			return row.Value.Stamp != stamp
		})
		if !p.writing.Load() {
			cancel()
		}
	}()
	return ctx, cancel
}

// pass reports whether the switch is now right.
func (w *worker) pass(ctx context.Context, row store.Row[record], last report, g driver.Goal, d tagPolicy) bool {
	p := &pass{worker: w, row: row, goal: g, report: report{Format: recordFormat, Stamp: row.Value.Stamp, Policy: d, Status: last.Status}}
	ctx, cancel := p.untilReplaced(ctx)
	defer cancel()
	seen := &p.report.Status
	p.wasApplied = last.Stamp == row.Value.Stamp && last.Policy == d && last.Reached && (g.Ports == nil || slices.Equal(seen.SmallDSCPs, g.Small))
	p.report.Reached = p.wasApplied
	seen.State, seen.Warnings, seen.Counters = status.SwitchFailed, warningsOf(g, d), nil

	err := row.Value.check(w.name)
	if err == nil {
		err = w.withDevice(ctx, row.Value.Config, p.converge)
	}
	if err == nil && row.Value.Deleting {
		p.writing.Store(true)
		if err = w.forget(ctx, p.row); err == nil {
			w.log.Info("switch restored and deleted")
			return true
		}
	}
	// If the record has changed, or the switch has another owner, this pass is out of date.
	if ctx.Err() != nil || errors.Is(err, store.ErrChanged) {
		return false
	}
	seen.Error = ""
	if err != nil {
		seen.Error = errorText(err)
	}
	if err != nil && seen.Error != last.Status.Error {
		w.log.Warn("switch is not as it should be", "state", seen.State, "error", seen.Error)
	} else if err == nil && (!p.wasApplied || last.Status.State != seen.State) {
		w.log.Info("switch applied", "small_dscps", seen.SmallDSCPs)
	}
	return p.publish(ctx) == nil && err == nil
}

// converge reads the switch, notes what it will displace, changes it, and reads it back.
func (p *pass) converge(ctx context.Context, dev driver.Device) error {
	seen := &p.report.Status
	s, err := dev.Survey(ctx, p.goal, p.row.Value.Ledger)
	drifted := p.wasApplied && (len(s.Changes) > 0 || errors.As(err, new(driver.ConflictError)))
	if drifted {
		seen.State, seen.LastDrift = status.SwitchDrifted, time.Now().UTC()
	}
	if err != nil {
		return err
	}
	if len(s.Changes) > 0 {
		// Until the change is confirmed, the switch may be in either state.
		p.writing.Store(true)
		both := driver.Ledger{}
		maps.Copy(both, p.row.Value.Ledger)
		maps.Copy(both, s.Ledger)
		if err := p.saveLedger(ctx, both, true); err != nil {
			return err
		}
		if err := s.Apply(ctx); err != nil {
			return err
		}
		first := s.Changes[0]
		if s, err = dev.Survey(ctx, p.goal, both); err != nil {
			return fmt.Errorf("after the change: %w", err)
		}
		if len(s.Changes) > 0 {
			return fmt.Errorf("the switch accepted the change, but does not show it: %s still differs", s.Changes[0].Target)
		}
		if drifted {
			seen.Repairs++
			p.log.Warn("switch had drifted, and was repaired", "first_difference", first.Target)
		}
	}
	if err := p.saveLedger(ctx, s.Ledger, p.goal.Ports != nil); err != nil {
		return err
	}

	p.report.Reached = true
	seen.State, seen.SmallDSCPs = status.SwitchApplied, nil
	seen.Warnings = append(seen.Warnings, s.Warnings...)
	if p.goal.Ports != nil {
		seen.SmallDSCPs = p.goal.Small
		// Many switches offer no counters, so failing to read them is no fault.
		seen.Counters, _ = dev.Counters(ctx, p.goal)
	}
	return nil
}

// saveLedger stores the ledger. It fails, and so stops the pass, if the record has changed.
func (p *pass) saveLedger(ctx context.Context, l driver.Ledger, touched bool) error {
	r := p.row.Value
	if r.Touched != touched || !maps.Equal(r.Ledger, l) {
		r.Touched, r.Ledger = touched, l
		if err := p.records.PutIf(ctx, p.name, r, p.row.Version); err != nil {
			return err
		}
	}
	row, found := p.records.Get(p.name)
	if !found || row.Value.Stamp != r.Stamp {
		return store.ErrChanged
	}
	p.row = row
	return nil
}

func (p *pass) publish(ctx context.Context) error {
	p.report.Status.Checked = time.Now().UTC()
	return p.reports.Put(ctx, p.name, p.report)
}

// errorText bounds an error, whose text a switch may have chosen.
func errorText(err error) string {
	text := err.Error()
	if len(text) > maxErrorBytes {
		text = text[:maxErrorBytes] + "…"
	}
	return strings.ToValidUTF8(text, "")
}
