package switches

import (
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

// Render returns the commands that give a switch two-class queueing, and those that undo it.
func Render(config spec.SwitchConfig, smallDSCP, largeDSCP int) (status.SwitchPlan, error) {
	if d, known := drivers()[config.Driver]; known && d.render == nil {
		rendered := slices.DeleteFunc(Drivers(), func(name string) bool { return drivers()[name].render == nil })
		return status.SwitchPlan{}, driver.FieldErrorf("driver", "%s configures a live device, and has a plan instead; these render commands: %s",
			config.Driver, strings.Join(rendered, ", "))
	}
	if err := validate(config); err != nil {
		return status.SwitchPlan{}, err
	}
	switch {
	case smallDSCP < 0 || smallDSCP >= driver.DSCPCount:
		return status.SwitchPlan{}, driver.FieldErrorf("small_dscp", "must be from 0 to 63, not %d", smallDSCP)
	case largeDSCP < 0 || largeDSCP >= driver.DSCPCount:
		return status.SwitchPlan{}, driver.FieldErrorf("large_dscp", "must be from 0 to 63, not %d", largeDSCP)
	case smallDSCP == largeDSCP:
		return status.SwitchPlan{}, driver.FieldErrorf("small_dscp", "must differ from large_dscp; both are %d", smallDSCP)
	}
	return render(config, driver.Tags{Small: []int{smallDSCP}, Large: largeDSCP}), nil
}

func render(config spec.SwitchConfig, t driver.Tags) status.SwitchPlan {
	s := drivers()[config.Driver].render(driver.Goal{Ports: config.Ports, Tags: t})
	unseen := "the switch was not read: these commands replace any QoS on these ports, and the undo returns to the defaults"
	return status.SwitchPlan{
		Changes:  []status.SwitchChange{},
		Commands: s.Commands,
		Undo:     s.Undo,
		Comment:  s.Comment,
		Warnings: slices.Concat(t.Warnings(), s.Warnings, []string{unseen}),
	}
}
