package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
)

func statusCommand(c *connection) *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show the fleet and its controllers in a few lines",
		Example: "  smallfirst status",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := c.Summary(cmd.Context())
			if err != nil {
				return err
			}
			warn(cmd, s.Warnings)
			err = cli.Print(cmd, s, func(t *cli.Table) {
				t.Row("revision", s.Revision)
				t.Row("hosts", fmt.Sprintf("%d, of which %d connected and %d with problems", s.Hosts, s.ConnectedHosts, s.HostsWithProblems))
				if s.TurnedAway > 0 {
					t.Row("turned away", count(s.TurnedAway, "host")+"; 'smallfirst hosts' says why")
				}
				t.Row("pairs", fmt.Sprintf("%d, of which %d large", s.Pairs, s.LargePairs))
				t.Row("traffic", describeTraffic(s.Traffic))
				t.Linef("")
				t.Row("CONTROLLER", "VERSION", "HOSTS")
				for _, controller := range s.Controllers {
					t.Row(controller.Name, controller.Version, controller.Hosts)
				}
			})
			if err != nil {
				return err
			}
			return c.Ready(cmd.Context())
		},
	}
}

func describeTraffic(t api.Traffic) string {
	return fmt.Sprintf("%s small, %s large", roughly(t.SmallBytes), roughly(t.LargeBytes))
}

// roughly gives a count of bytes to about three figures.
func roughly(bytes uint64) string {
	if bytes < 1000 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, prefixes := float64(bytes)/1000, "KMGTPE"
	for value >= 999.95 {
		value, prefixes = value/1000, prefixes[1:]
	}
	return fmt.Sprintf("%.1f %cB", value, prefixes[0])
}
