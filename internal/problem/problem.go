// Package problem words every problem that a host can report: where, what, and what to do.
// A remedy is a shell command wherever one will do, and then it is nothing else, so that it
// can be pasted. Following a remedy must end its problem.
package problem

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/smallfirst/smallfirst/internal/status"
)

var plainWord = regexp.MustCompile(`^[\w.:@][\w.:@-]*$`)

// ShellWord keeps a name a single word when it is pasted into a shell.
func ShellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

func newProblem(code, bridge, remedy, format string, args ...any) status.HostProblem {
	return status.HostProblem{Code: code, Bridge: bridge, Message: fmt.Sprintf(format, args...), Remedy: remedy}
}

// command puts names into a command line, each as one word.
func command(format string, names ...string) string {
	words := make([]any, len(names))
	for i, name := range names {
		words[i] = ShellWord(name)
	}
	return fmt.Sprintf(format, words...)
}
