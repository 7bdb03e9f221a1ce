//go:build integration

package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// exitCases run in order, in a directory with exitFiles, against a controller with no hosts. SAFELY
// stands for the flags that keep a command from the machine's own ports, files and threads.
const exitCases = `
smallfirst
smallfirst --version
smallfirst no-such-command
smallfirst --no-such-flag
smallfirst status
smallfirst status extra
smallfirst policy --json
smallfirst policy set --rate 20Mbit --burst 100KB --wait 5s
smallfirst policy set --rate fast
smallfirst policy set --small-dscp 64
smallfirst policy set --rate 30Mbit --if-revision 1
smallfirst policy history 1
smallfirst policy history 999
smallfirst policy restore 1
smallfirst policy import missing.json
smallfirst rollout
smallfirst hosts
smallfirst hosts nobody
smallfirst hosts forget
smallfirst hosts forget nobody
smallfirst pairs --class large
smallfirst pairs --class medium
smallfirst vms set web --tenant acme --address 10.0.0.5
smallfirst vms web
smallfirst vms import vms.csv
smallfirst vms delete nobody
smallfirst overrides set gold --tenant acme --rate 5Mbit
smallfirst overrides delete gold
smallfirst overrides gold
smallfirst switches set tor --driver eos --port Ethernet1
smallfirst switches plan tor
smallfirst switches delete tor
smallfirst switches tor
smallfirst switches render --driver eos --port Ethernet1
smallfirst switches render --driver eos
smallfirst switches render --driver no-such-driver --port Ethernet1
smallfirst backup saved.json
smallfirst restore saved.json
smallfirst restore vms.csv
smallfirst token ops --role write
smallfirst token
smallfirst advise
smallfirst advise missing.pcap
smallfirst advise vms.csv
smallfirst serve SAFELY --max-hosts 0
smallfirst serve SAFELY --config misspelt.yaml
smallfirst serve SAFELY --config no-hosts.toml
smallfirst serve SAFELY --tls-cert alone.pem
smallfirst serve SAFELY --tokens-file missing
SMALLFIRST_MAX_HOSTS=0 smallfirst serve SAFELY
SMALLFIRST_CONFIG=misspelt.yaml smallfirst serve SAFELY
SMALLFIRST_CA=missing.pem smallfirst hosts
smallfirst-host --version
smallfirst-host no-such-command
smallfirst-host plan SAFELY
smallfirst-host plan SAFELY --link-rate fast
smallfirst-host plan SAFELY --small-dscp 64
smallfirst-host apply SAFELY --uplink no-such-link
smallfirst-host status SAFELY
smallfirst-host restore SAFELY
smallfirst-host restore SAFELY --state-dir damaged
smallfirst-lab --version
smallfirst-lab no-such-command
smallfirst-lab bench no-such-benchmark
`

func exitFiles() map[string]string {
	return map[string]string{
		"vms.csv":              "id,tenant\nweb,acme\n",
		"misspelt.yaml":        "max-host: 5\n",
		"no-hosts.toml":        "max_hosts = 0\n",
		"damaged/journal.json": "{",
	}
}

func TestExitCodes(t *testing.T) {
	dir, server := t.TempDir(), serve(t, t.TempDir())
	for name, text := range exitFiles() {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	safely := strings.NewReplacer("serve SAFELY", "serve --data-dir data "+freePorts, "SAFELY", "--state-dir state --ovs-rundir none --scheduler off")
	f := facts{}
	for _, line := range strings.Split(strings.TrimSpace(exitCases), "\n") {
		env, words := []string{"SMALLFIRST_SERVER=" + server}, strings.Fields(safely.Replace(line))
		if strings.Contains(words[0], "=") {
			env, words = append(env, words[0]), words[1:]
		}
		cmd := command(t, env, words...)
		cmd.Dir = dir
		_, code := run(t, cmd)
		f.addf("%s: exits with %d", strings.ReplaceAll(line, " SAFELY", ""), code)
	}
	f.compare(t, "exit-codes.txt")
}
