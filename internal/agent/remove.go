package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// HasRun tells whether an agent that used the state directory may have left something on the host.
func HasRun(stateDir string) bool {
	_, err := os.Stat(lastpolicy.Path(stateDir))
	return !errors.Is(err, fs.ErrNotExist)
}

// Remove takes away the programs, the rows and the last policy. Unless it has been given a bridge,
// it does so only where HasRun, so that a helper with another state directory disturbs no agent.
func (a *Agent) Remove() []setting.Result {
	if len(a.Bridges) == 0 && !HasRun(a.StateDir) {
		return nil
	}
	// A file that cannot be read says nothing of rows, and we look for them anyway.
	record, _ := lastpolicy.Load(a.StateDir)
	results := append(a.removePrograms(), a.removeRows(record.QueueRows)...)
	if slices.ContainsFunc(results, hasFailed) {
		return results
	}
	if err := lastpolicy.Remove(a.StateDir); err != nil {
		results = append(results, failed("agent", "last policy", err))
	}
	return results
}

func hasFailed(r setting.Result) bool { return r.State == setting.Failed }

func removed(target, name, was string) setting.Result {
	return setting.Result{Target: target, Setting: name, Present: was, Wanted: none, State: setting.Restored, Reason: "as it was before"}
}

func (a *Agent) removePrograms() (results []setting.Result) {
	all, err := a.kernel.devices()
	if err == nil {
		err = ebpf.DetachAll(a.kernel.datapath, func(index int, err error) {
			if err != nil {
				results = append(results, failed(all[index].Name, classifier, err))
			} else {
				results = append(results, removed(all[index].Name, classifier, attached))
			}
		})
	}
	if err != nil {
		results = append(results, failed("guests", classifier, err))
	}
	return results
}

func (a *Agent) removeRows(recorded bool) []setting.Result {
	const target, name = "Open vSwitch", "QoS rows"
	ctx := context.Background()
	d := newDatabase(a.database.dial)
	defer d.close()
	if _, err := d.connect(ctx); err != nil && recorded {
		return []setting.Result{failed(target, name, fmt.Errorf("%w; start it or, if it is gone for good, delete %s", err, lastpolicy.Path(a.StateDir)))}
	}
	if db, _ := d.snapshot(); !hasRows(db) {
		return nil
	}
	if err := d.removeRows(ctx); err != nil {
		return []setting.Result{failed(target, name, err)}
	}
	return []setting.Result{removed(target, name, "linux-noop")}
}

// removeLeftovers cleans up after an agent whose last --bridge has been dropped.
func (a *Agent) removeLeftovers(ctx context.Context) {
	logged := map[setting.Result]bool{}
	for {
		results := a.Remove()
		for _, r := range results {
			if !logged[r] {
				a.Logger.Info(string(r.State), "target", r.Target, "setting", r.Setting, "was", r.Present, "reason", r.Reason)
			}
			logged[r] = true
		}
		if !slices.ContainsFunc(results, hasFailed) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(5 * time.Second):
		}
	}
}
