package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/switches"
	"github.com/smallfirst/smallfirst/policy"
)

func switchRenderCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "render --driver NAME --port P [--port P]...",
		Short: "Print the commands that set a switch up by hand; needs no server",
		Long: `Print the commands that give a catalyst, eos, junos, nvue or nxos switch two-class queueing, and
below them, as comments, those that undo it. Warnings go to standard error.`,
		Example: `  smallfirst switches render --driver catalyst --port Gi0/1 --port Gi0/2 --untrusted-port Gi0/24
  smallfirst switches render --driver nvue --port swp1,swp2 --undo`,
		Args: cobra.NoArgs,
	}
	flags, undo := addPortFlags(cmd), addUndoFlag(cmd)
	small := cmd.Flags().Int("small-dscp", int(policy.Default().SmallDSCP), "the tag of small packets")
	large := cmd.Flags().Int("large-dscp", int(policy.Default().LargeDSCP), "the tag of large packets")
	cobra.CheckErr(cmd.MarkFlagRequired("driver"))
	cobra.CheckErr(cmd.MarkFlagRequired("port"))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		plan, err := switches.Render(flags.over(api.SwitchConfig{}), *small, *large)
		if err != nil {
			return cli.Usagef("%w", err)
		}
		return printPlan(cmd, plan, *undo)
	}
	return cmd
}

func addUndoFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("undo", false, "print only the commands that undo it")
}

// printPlan writes commands so that they can be pasted into the switch as they stand.
func printPlan(cmd *cobra.Command, plan api.SwitchPlan, undo bool) error {
	if !cli.WantsJSON(cmd) {
		warnings := cli.NewTable(cmd.ErrOrStderr())
		for _, warning := range plan.Warnings {
			warnings.Linef("warning: %s", warning)
		}
		if err := warnings.Flush(); err != nil {
			return err
		}
	}
	return cli.Print(cmd, plan, func(t *cli.Table) {
		printAll := func(prefix string, lines []string) {
			for _, line := range lines {
				t.Linef("%s%s", prefix, line)
			}
		}
		switch {
		case undo:
			printAll("", plan.Undo)
		case plan.Commands != nil:
			printAll("", plan.Commands)
			t.Linef("")
			t.Linef("%s To undo:", plan.Comment)
			printAll(plan.Comment+"   ", plan.Undo)
		case len(plan.Changes) == 0:
			t.Linef("Nothing would change.")
		default:
			t.Row("ACTION", "TARGET", "VALUE")
			for _, change := range plan.Changes {
				t.Row(change.Action, change.Target, abridged(change.Value))
			}
		}
	})
}

func abridged(value string) string {
	const most = 100
	if len(value) <= most {
		return value
	}
	return fmt.Sprintf("%.*s… (--json has it all)", most, value)
}
