package switches

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/policy"
)

const maxSwitches = 1000

// Switches implements api.Switches.
func (m *Manager) Switches(ctx context.Context) []status.Switch {
	_ = m.store.Sync(ctx) // while the store is down, what was last seen is the best answer
	return m.describeAll()
}

// Switch implements api.Switches.
func (m *Manager) Switch(ctx context.Context, name string) (status.Switch, error) {
	_ = m.store.Sync(ctx) // as in Switches
	return m.lookup(name)
}

func (m *Manager) lookup(name string) (status.Switch, error) {
	row, found := m.records.Get(name)
	if !found {
		return status.Switch{}, notFound(name)
	}
	return m.describe(row, m.tagPolicy()), nil
}

func notFound(name string) error {
	return fmt.Errorf("%w: there is no switch %.100q", status.ErrNotFound, name)
}

// AwaitSwitch implements api.Switches.
func (m *Manager) AwaitSwitch(ctx context.Context, name string) (s status.Switch, err error) {
	m.await(ctx, func() bool {
		s, err = m.lookup(name)
		return err != nil || s.State != status.SwitchPending
	})
	return s, err
}

func (m *Manager) check(name string, config spec.SwitchConfig) error {
	return cmp.Or(policy.ValidateName("name", name), m.options.Secrets.check(config.Credentials), validate(config))
}

// retryOnChange hands the newest row to write, again if someone else's write comes between.
func (m *Manager) retryOnChange(ctx context.Context, name string, write func(row store.Row[record], found bool) error) error {
	for {
		if err := m.store.Sync(ctx); err != nil {
			return err
		}
		if err := write(m.records.Get(name)); !errors.Is(err, store.ErrChanged) {
			return err
		}
	}
}

// PutSwitch implements api.Switches.
func (m *Manager) PutSwitch(ctx context.Context, name string, config spec.SwitchConfig, precondition func(revision int64) error) error {
	if err := m.check(name, config); err != nil {
		return err
	}
	return m.retryOnChange(ctx, name, func(row store.Row[record], found bool) error {
		r := row.Value
		if err := cmp.Or(precondition(r.Revision), m.checkConflicts(name, config, r)); err != nil {
			return err
		}
		if !found || r.Config.Driver != config.Driver {
			if err := m.reports.Delete(ctx, name); err != nil {
				return err
			}
		}
		r.Format, r.Revision, r.Stamp = recordFormat, r.Revision+1, rand.Text()
		r.Config, r.Deleting, r.SmallDSCP = config, false, m.tagPolicy().Small
		return m.records.PutIf(ctx, name, r, row.Version)
	})
}

// checkConflicts refuses a registration that would leave our changes on a device with no
// driver to undo them, or that names a device which another registration has.
func (m *Manager) checkConflicts(name string, config spec.SwitchConfig, old record) error {
	if old.Format > recordFormat {
		return fmt.Errorf("%w: %w", status.ErrConflict, old.check(name))
	}
	if old.Touched && old.Config.Driver != config.Driver {
		return fmt.Errorf("%w: the %s driver has configured switch %s; delete the switch first, to restore it", status.ErrConflict, old.Config.Driver, name)
	}
	rows := m.records.All()
	if old.Revision == 0 && len(rows) >= maxSwitches {
		return fmt.Errorf("%w: there are %d switches already, which is the limit", status.ErrConflict, maxSwitches)
	}
	for _, row := range rows {
		if row.Name != name && !row.Value.manual() && drivers()[config.Driver].render == nil && row.Value.Config.Address == config.Address {
			return fmt.Errorf("%w: switch %s already has the address %s; list all its ports there", status.ErrConflict, row.Name, config.Address)
		}
	}
	return nil
}

// DeleteSwitch implements api.Switches.
func (m *Manager) DeleteSwitch(ctx context.Context, name string, force bool, precondition func(revision int64) error) error {
	return m.retryOnChange(ctx, name, func(row store.Row[record], found bool) error {
		if !found {
			return notFound(name)
		}
		r := row.Value
		if err := precondition(r.Revision); err != nil {
			return err
		}
		if force || !r.Touched {
			return m.forget(ctx, row)
		}
		if err := r.check(name); err != nil {
			return fmt.Errorf("%w: %w", status.ErrConflict, err)
		}
		r.Revision, r.Stamp, r.Deleting = r.Revision+1, rand.Text(), true
		return m.records.PutIf(ctx, name, r, row.Version)
	})
}

func (m *Manager) forget(ctx context.Context, row store.Row[record]) error {
	if err := m.records.DeleteIf(ctx, row.Name, row.Version); err != nil {
		return err
	}
	// The worker's context may end with its record. A report that stays is dropped when the name is reused.
	_ = m.reports.Delete(context.WithoutCancel(ctx), row.Name)
	return nil
}

// PlanSwitch implements api.Switches.
func (m *Manager) PlanSwitch(ctx context.Context, name string, proposed *spec.SwitchConfig) (status.SwitchPlan, error) {
	if err := m.store.Sync(ctx); err != nil {
		return status.SwitchPlan{}, err
	}
	row, found := m.records.Get(name)
	r := row.Value
	switch {
	case proposed != nil:
		if err := cmp.Or(m.check(name, *proposed), m.checkConflicts(name, *proposed, r)); err != nil {
			return status.SwitchPlan{}, err
		}
		r.Config, r.Deleting = *proposed, false
	case !found:
		return status.SwitchPlan{}, notFound(name)
	default:
		if err := r.check(name); err != nil {
			return status.SwitchPlan{}, fmt.Errorf("%w: %w", status.ErrConflict, err)
		}
	}
	d := m.tagPolicy()
	if r.manual() {
		return render(r.Config, d.tags()), nil
	}

	last, _ := m.reports.Get(name)
	g := goalOf(r, d, last.Value.Status.SmallDSCPs)
	var s driver.Survey
	err := m.withDevice(ctx, r.Config, func(ctx context.Context, dev driver.Device) (err error) {
		s, err = dev.Survey(ctx, g, r.Ledger)
		return err
	})
	if errors.As(err, new(driver.ConflictError)) {
		return status.SwitchPlan{}, fmt.Errorf("%w: switch %s: %s", status.ErrConflict, name, errorText(err))
	} else if err != nil {
		return status.SwitchPlan{}, fmt.Errorf("%w %s: %s", status.ErrSwitch, name, errorText(err))
	}
	return status.SwitchPlan{Changes: append([]status.SwitchChange{}, s.Changes...), Warnings: slices.Concat(warningsOf(g, d), s.Warnings)}, nil
}
