package main

import (
	"net/http/httptest"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/fleet/fleettest"
	"github.com/smallfirst/smallfirst/internal/switches"
	"github.com/smallfirst/smallfirst/policy"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"smallfirst": main}) }

// The scripts run the real commands against the real API and store, over fake hosts. In them,
// "exits N ARGS..." runs smallfirst and expects that exit code.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			state := fleettest.NewStore(t)
			hosts := fleettest.Start(t, state, "first")
			hosts.Own("hv-1", api.BridgeTagging,
				api.Pair{Source: "web", Destination: "db", Class: policy.Small, Bytes: 1500, MeterBridge: "sf-br0", MeterID: 7, Cookie: "0x7"},
				api.Pair{Source: "evil\x1b[2J", Destination: "10.0.0.9", Class: policy.Large, Bytes: 2e9})
			server := httptest.NewServer(api.NewHandler(api.Options{Store: state, Fleet: hosts.Node, Switches: switches.NewManager(state, switches.Options{})}))
			t.Cleanup(server.Close)
			env.Setenv("SMALLFIRST_SERVER", server.URL)
			env.Values["hosts"] = hosts
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if err := ts.Exec("smallfirst", args[1:]...); err == nil || err.Error() != "exit status "+args[0] {
					ts.Fatalf("got %v, want exit status %s", err, args[0])
				}
			},
			"fake-host": func(ts *testscript.TestScript, _ bool, args []string) {
				hosts := ts.Value("hosts").(*fleettest.FakeController)
				if args[1] == "offline" {
					hosts.Lose(args[0])
				} else {
					hosts.Own(args[0], api.BridgeState(args[1]))
				}
			},
		},
	})
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Example == "" || cmd.Short == "" {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(newRoot())
}
