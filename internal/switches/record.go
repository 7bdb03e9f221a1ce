package switches

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/policy"
)

// recordFormat is the version of record and report that this release writes.
const recordFormat = 1

// A record is a registered switch, as stored and backed up. The ledger shares its row, so that a
// switch is never changed on behalf of a registration that has since been replaced or deleted.
type record struct {
	Format   int               `json:"format"`
	Revision int64             `json:"revision"`
	Config   spec.SwitchConfig `json:"config"`
	// Stamp is new with each write by an operator, even across a deletion.
	Stamp    string `json:"stamp"`
	Deleting bool   `json:"deleting,omitempty"`
	// SmallDSCP was the policy's at that write, and so is what a manual switch is taken to have.
	SmallDSCP int `json:"small_dscp"`
	// Touched is set before the first change to the device, and cleared once it has been restored.
	Touched bool          `json:"touched,omitempty"`
	Ledger  driver.Ledger `json:"ledger,omitempty"`
}

func (r record) check(name string) error {
	if r.Format != recordFormat {
		return fmt.Errorf("switch %s is stored in format %d, and this release knows only %d", name, r.Format, recordFormat)
	}
	return cmp.Or(policy.ValidateName("name", name), validate(r.Config))
}

func (r record) manual() bool { return drivers()[r.Config.Driver].render != nil }

// A tagPolicy is the part of the policy that concerns switches.
type tagPolicy struct {
	Small int `json:"small"`
	Large int `json:"large"`
	// Enforced is set while some host rewrites its guests' DSCP. Until then no tag can be trusted.
	Enforced bool `json:"enforced"`
}

func tagPolicyOf(intent *policy.Intent) tagPolicy {
	p := intent.Policy()
	somewhere := slices.ContainsFunc(intent.Overrides(), func(o policy.Override) bool { return o.Mode == policy.Enforce })
	return tagPolicy{Small: int(p.SmallDSCP), Large: int(p.LargeDSCP), Enforced: p.Mode == policy.Enforce || somewhere}
}

func (d tagPolicy) tags() driver.Tags { return driver.Tags{Small: []int{d.Small}, Large: d.Large} }

// A report is what a switch's owner last saw, stored so that every controller can answer for it.
type report struct {
	Format int `json:"format"`
	// Stamp and Policy say what the switch was compared with.
	Stamp  string    `json:"stamp"`
	Policy tagPolicy `json:"demand"`
	// Reached is set once the switch has matched them, whatever has happened since.
	Reached bool                `json:"reached,omitempty"`
	Status  status.SwitchStatus `json:"status"`
}

// describe returns a switch as the API shows it. A report on an earlier state of things is pending.
func describe(name string, r record, last report, d tagPolicy) status.Switch {
	seen := last.Status
	switch {
	case r.manual():
		seen = status.SwitchStatus{State: status.SwitchManual, SmallDSCPs: []int{r.SmallDSCP}}
		if r.SmallDSCP != d.Small {
			seen.Warnings = []string{fmt.Sprintf(
				"the small DSCP has changed from %d to %d; enter the switch's new plan, then register it again to say so", r.SmallDSCP, d.Small)}
		}
	case last.Stamp != r.Stamp || last.Policy != d:
		seen.State = status.SwitchPending
	}
	seen.Deleting = r.Deleting
	return status.Switch{Name: name, Revision: r.Revision, SwitchConfig: r.Config, SwitchStatus: seen}
}
