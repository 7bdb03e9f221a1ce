package fabric

import (
	"fmt"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
)

// A script is the commands for a switch that is configured by hand.
type script struct {
	commands, undo lines
	// comment begins a line that the switch ignores.
	comment  string
	warnings []string
}

type lines []string

func (l *lines) add(commands ...string) { *l = append(*l, commands...) }

func (l *lines) addf(format string, args ...any) { l.add(fmt.Sprintf(format, args...)) }

// Render returns the commands that give a switch two-class queueing, and those that undo it.
func Render(config spec.SwitchConfig, smallDSCP, largeDSCP int) (status.SwitchPlan, error) {
	if d, known := drivers()[config.Driver]; known && d.render == nil {
		rendered := slices.DeleteFunc(Drivers(), func(name string) bool { return drivers()[name].render == nil })
		return status.SwitchPlan{}, fieldErrorf("driver", "%s configures a live device, and has a plan instead; these render commands: %s",
			config.Driver, strings.Join(rendered, ", "))
	}
	if err := validate(config); err != nil {
		return status.SwitchPlan{}, err
	}
	switch {
	case smallDSCP < 0 || smallDSCP >= dscpCount:
		return status.SwitchPlan{}, fieldErrorf("small_dscp", "must be from 0 to 63, not %d", smallDSCP)
	case largeDSCP < 0 || largeDSCP >= dscpCount:
		return status.SwitchPlan{}, fieldErrorf("large_dscp", "must be from 0 to 63, not %d", largeDSCP)
	case smallDSCP == largeDSCP:
		return status.SwitchPlan{}, fieldErrorf("small_dscp", "must differ from large_dscp; both are %d", smallDSCP)
	}
	return render(config, tags{Small: []int{smallDSCP}, Large: largeDSCP}), nil
}

func render(config spec.SwitchConfig, t tags) status.SwitchPlan {
	s := drivers()[config.Driver].render(goal{config.Ports, t})
	unseen := "the switch was not read: these commands replace any QoS on these ports, and the undo returns to the defaults"
	return status.SwitchPlan{
		Changes:  []status.SwitchChange{},
		Commands: s.commands,
		Undo:     s.undo,
		Comment:  s.comment,
		Warnings: slices.Concat(t.warnings(), s.warnings, []string{unseen}),
	}
}
