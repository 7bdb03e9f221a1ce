// Command smallfirst is the controller ("smallfirst serve") and the operator's commands, which call
// a controller's REST API.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/cli"
)

func main() { os.Exit(cli.Run(newRoot())) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "smallfirst",
		Short: "Serve small flows first on Open vSwitch",
		Long: `smallfirst tags the packets of each pair of VMs as small or large, so that queues can serve
small ones first. "serve" runs the controller, "enrol" and "leave" run on a hypervisor, and most
other commands call the controller's REST API.`,
		Example: `  smallfirst serve
  sudo smallfirst enrol br0
  smallfirst hosts
  smallfirst policy set --rate 20Mbit --burst 100KB --wait 5s`,
	}
	root.AddCommand(
		serveCommand(),
		enrolCommand(),
		leaveCommand(),
		tokenCommand(),
		remote(statusCommand),
		remote(policyCommand),
		remote(overridesCommand),
		remote(rolloutCommand),
		remote(hostsCommand),
		remote(pairsCommand),
		remote(vmsCommand),
		remote(switchesCommand),
		adviseCommand(),
		remote(backupCommand),
		remote(restoreCommand),
	)
	return root
}
