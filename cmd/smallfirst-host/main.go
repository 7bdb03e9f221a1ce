// Command smallfirst-host puts small work first in a hypervisor's CPU scheduler
// and transmit queues.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/host/boost"
)

func main() {
	root := &cobra.Command{
		Use:   "smallfirst-host",
		Short: "Serve small work first in this host's CPU scheduler and transmit queues",
		Example: "  sudo smallfirst-host plan --uplink eth0\n" +
			"  sudo smallfirst-host run --uplink eth0 --scheduler boost\n" +
			"  sudo smallfirst-host run --controller ssl:192.0.2.10:6640 --bridge br-int --uplink bond0",
	}
	root.AddCommand(planCommand(), applyCommand(), statusCommand(), restoreCommand(), runCommand(), &cobra.Command{
		Use: boost.Command, Hidden: true, Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return boost.Serve() },
	})
	os.Exit(cli.Run(root))
}
