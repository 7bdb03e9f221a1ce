// Package manual renders the commands for switches that an operator configures by hand, one vendor
// a file. It never connects to a switch.
package manual

import "fmt"

// A Script is the commands for a switch that is configured by hand.
type Script struct {
	Commands, Undo lines
	// Comment begins a line that the switch ignores.
	Comment  string
	Warnings []string
}

type lines []string

func (l *lines) add(commands ...string) { *l = append(*l, commands...) }

func (l *lines) addf(format string, args ...any) { l.add(fmt.Sprintf(format, args...)) }
