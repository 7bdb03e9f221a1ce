//go:build integration

package docs_test

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/sandbox"
)

var showOutput = flag.Bool("output", false, "log what the examples print")

// commandStart matches what comes before a command's name.
const commandStart = `(?m)(?:^|[|;&(]) *(?:(?:sudo(?: -E)?|env|"?\w+=\S*) +)*(?:\S*/)?`

var (
	// needsMore matches commands that need another machine, the network or minutes, or that never end.
	needsMore = regexp.MustCompile(commandStart +
		`(make|git|go|apt(-get)?|docker(-compose)?|systemctl|journalctl|ssh|scp|virsh|mn|smallfirst-lab|smallfirst-host run)(\s|$)|--watch\b`)
	serves = regexp.MustCompile(`(?m)^(?:sudo (?:-E )?)?((?:\w+=\S* )*(?:\S*/)?smallfirst serve\b[^#&\n]*).*$`)
)

const setting = `
sudo() {
	[ "$1" != -E ] || shift
	if [[ $1 == *=* ]]; then env "$@"; else "$@"; fi
}
ln -s /usr/local/bin bin
start_host
`

const withController = `
smallfirst serve --data-dir /run/controller 2>/run/controller.log &
enrol
chatter
eventually prints db-1 smallfirst pairs
eventually prints web-1 smallfirst pairs
`

// inBackground stands for the terminal in which a reader leaves serve running. It replaces an earlier one.
const inBackground = `[ -z "$$served" ] || { kill "$$served"; wait "$$served" || true; }
$1 >/run/controller.log 2>&1 &
served=$$!
eventually grep -q 'msg.*serving' /run/controller.log || { cat /run/controller.log; false; }`

// A reader takes longer to type the next command than a bridge takes to connect.
const readersPause = `
ovs-vsctl() {
	command ovs-vsctl "$@" || return
	[[ $* != *smallfirst* && $* != *manager* ]] || sleep 1.5
}
`

func (b block) runs() bool {
	return b.file == "" && !b.notRun && b.script() != "" && !needsMore.MatchString(b.script())
}

func TestExamplesRun(t *testing.T) {
	eachPage(t, func(t *testing.T, p page) {
		if p.name == deployingPage {
			t.Log("this page needs two machines, and has a test of its own")
			return
		}
		if !slices.ContainsFunc(p.blocks, block.runs) {
			t.Log("no example can run here")
			return
		}
		t.Parallel()
		var script strings.Builder
		scene, count := setting+withController, 0
		for _, b := range p.blocks {
			switch {
			case b.file != "":
				fmt.Fprintf(&script, "install -D -m 600 /dev/stdin %q <<'END-OF-FILE'\n%sEND-OF-FILE\n", b.file, b.text)
			case b.runs():
				count++
				if serves.MatchString(b.script()) {
					scene = setting + "chatter\n"
				}
				fmt.Fprintf(&script, "echo '--- %s:%d'\n%s", p.name, b.line, serves.ReplaceAllString(b.script(), inBackground))
			}
		}
		output := sandbox.Script{Text: scene + readersPause + script.String(), Commands: []string{"smallfirst", "smallfirst-host"}}.Run(t)
		t.Logf("ran %d blocks", count)
		if *showOutput {
			t.Log(output)
		}
	})
}
