package main

import (
	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/server"
)

func serveCommand() *cobra.Command {
	settings := server.NewSettings()
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the controller",
		Long: `Run the controller. Each flag can also be set by a variable, such as SMALLFIRST_DATA_DIR, or in
the --config file. SIGHUP reads the tokens and certificates again. When the controller stops, hosts
go on tagging.`,
		Example: "  smallfirst serve\n  smallfirst serve --config /etc/smallfirst/smallfirst.yaml",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return server.Run(cmd.Context(), settings, cmd.ErrOrStderr())
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().AddFlagSet(settings.Flags())
	return cmd
}
