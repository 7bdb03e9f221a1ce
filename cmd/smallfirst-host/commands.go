package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/agent"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// command makes a subcommand. All take the same flags, so that a script can
// pass one list to each.
func command(name, short, example string, run func(*cobra.Command, *flags) error) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Example: "  sudo smallfirst-host " + name + example, Args: cobra.NoArgs}
	f := addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return run(cmd, f) }
	return cmd
}

func logger(cmd *cobra.Command) *slog.Logger {
	if cli.WantsJSON(cmd) {
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	}
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}

func withHelper(cmd *cobra.Command, f *flags, use func(*host.Helper) error) error {
	options, err := f.options()
	if err != nil {
		return err
	}
	f.agent.Logger = logger(cmd)
	options.Agent = agent.New(f.agent)
	helper := host.New(options, f.agent.Logger)
	defer helper.Close()
	return use(helper)
}

func planCommand() *cobra.Command {
	return command("plan", "Show what apply would change, and why", " --uplink eth0 --link-rate 1Gbit", func(cmd *cobra.Command, f *flags) error {
		return withHelper(cmd, f, func(helper *host.Helper) error {
			if err := f.Threads.Validate(); err != nil {
				return err
			}
			results, err := helper.Check(cmd.Context())
			return show(cmd, results, err)
		})
	})
}

func applyCommand() *cobra.Command {
	return command("apply", "Record the present settings, then change them", " --uplink eth0 --scheduler slice", func(cmd *cobra.Command, f *flags) error {
		return withHelper(cmd, f, func(helper *host.Helper) error {
			if err := f.Threads.Validate(); err != nil {
				return err
			}
			if len(f.agent.Bridges)+len(f.agent.Controllers) > 0 {
				return cli.Usagef("only run can follow a --controller, or classify a --bridge")
			}
			if agent.HasRun(f.StateDir) {
				return fmt.Errorf("an agent has set up this host, and apply would take its queues away; run restore first")
			}
			results, err := helper.Apply(cmd.Context())
			return show(cmd, results, err)
		})
	})
}

func statusCommand() *cobra.Command {
	return command("status", "Check the settings of the last apply or run; exit 1 on drift", " --json", func(cmd *cobra.Command, f *flags) error {
		if err := f.inheritRecorded(); err != nil {
			return err
		}
		return withHelper(cmd, f, func(helper *host.Helper) error {
			results, err := helper.Check(cmd.Context())
			if err := show(cmd, results, err); err != nil {
				return err
			}
			if drifted := count(results, setting.Differs); drifted > 0 {
				return fmt.Errorf("drift in %d of %d settings", drifted, len(results))
			}
			return nil
		})
	})
}

func restoreCommand() *cobra.Command {
	var keepTagging bool
	cmd := command("restore", "Put back what was there before", "", func(cmd *cobra.Command, f *flags) error {
		// An agent's rows are in the database that it used. The journal's own faults are reported below.
		if recorded, _ := host.RecordedFlags(f.StateDir); len(recorded["ovs-rundir"]) == 1 && !f.recorded.Changed("ovs-rundir") {
			f.OVSRunDir = recorded["ovs-rundir"][0]
		}
		return withHelper(cmd, f, func(helper *host.Helper) error {
			restore := helper.Restore
			if keepTagging && agent.HasRun(f.StateDir) {
				restore = helper.RestoreScheduler
			}
			results, err := restore()
			return show(cmd, results, err)
		})
	})
	cmd.Flags().BoolVar(&keepTagging, "keep-tagging", false, "after a run with --bridge, put back only the scheduler's settings")
	return cmd
}

func runCommand() *cobra.Command {
	var address string
	cmd := command("run", "Keep the settings in place, boost light threads and, as an agent, classify guests", " --scheduler boost", func(cmd *cobra.Command, f *flags) error {
		// The work is serial, and idle processors would only wake one another.
		// An agent has a second, so that a new guest does not wait for a search of threads.
		runtime.GOMAXPROCS(1 + min(len(f.agent.Bridges), 1))
		return withHelper(cmd, f, func(helper *host.Helper) error {
			if err := f.checkAgent(); err != nil {
				return err
			}
			if address == "" {
				return helper.Run(cmd.Context(), nil)
			}
			listener, err := net.Listen("tcp", address)
			switch {
			case err == nil:
				defer listener.Close()
			case errors.As(err, new(*net.AddrError)):
				return cli.Usagef("--listen: %w", err)
			case cmd.Flags().Changed("listen"):
				return fmt.Errorf("--listen: %w", err)
			default:
				logger(cmd).Warn("serving no metrics; choose another address with --listen", "error", err)
			}
			return helper.Run(cmd.Context(), listener)
		})
	})
	cmd.Flags().StringVar(&address, "listen", "127.0.0.1:8471", "the `address` for /metrics and /healthz; empty for none")
	return cmd
}
