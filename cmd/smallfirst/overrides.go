package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/policy"
)

func overridesCommand(c *connection) *cobra.Command {
	names := complete(c, c.Overrides, func(o policy.Override) string { return o.Name })
	cmd := &cobra.Command{
		Use:   "overrides [NAME]",
		Short: "Show or change the thresholds of some hosts, tenants or VMs",
		Long: `An override changes only the fields that it sets. A VM's beats its tenant's, which beats its
host's, which beats the policy. Among overrides of one kind, the name that sorts first wins.`,
		Example:           "  smallfirst overrides\n  smallfirst overrides set canary --host hv-1,hv-2 --rate 5Mbit --wait 5s",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: names,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				o, err := c.Override(cmd.Context(), args[0])
				if err != nil {
					return err
				}
				return cli.Print(cmd, o, overridesTable(o))
			}
			all, err := c.Overrides(cmd.Context())
			if err != nil {
				return err
			}
			return cli.Print(cmd, api.Page[policy.Override]{Items: all}, overridesTable(all...))
		},
	}
	set, remove := overrideSetCommand(c), deleteCommand(c, "override", "overrides delete canary", c.DeleteOverride)
	set.ValidArgsFunction, remove.ValidArgsFunction = names, names
	cmd.AddCommand(set, remove)
	return cmd
}

func overridesTable(overrides ...policy.Override) func(*cli.Table) {
	return func(t *cli.Table) {
		if len(overrides) == 0 {
			t.Linef("No overrides: the policy governs everything.")
			return
		}
		t.Row("NAME", "REVISION", "FOR", "SETS")
		for _, o := range overrides {
			targets := "hosts " + list(o.Hosts)
			if len(o.Tenants) > 0 {
				targets = "tenants " + list(o.Tenants)
			} else if len(o.VMs) > 0 {
				targets = "VMs " + list(o.VMs)
			}
			sets := limitPhrases(o.Limits)
			if o.Mode != "" {
				sets = append(sets, "mode "+string(o.Mode))
			}
			if o.UplinkQueues != nil {
				sets = append(sets, fmt.Sprint("uplink queues ", *o.UplinkQueues))
			}
			if o.Pin != "" {
				sets = append(sets, "pin "+string(o.Pin))
			}
			t.Row(o.Name, o.Revision, targets, list(sets))
		}
	}
}

func overrideSetCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: `Create an override, or change some of its fields; "default" clears one`,
		Example: `  smallfirst overrides set canary --host hv-1 --mode enforce --wait 5s
  smallfirst overrides set backups --vm backup-1 --pin large
  smallfirst overrides set gold --tenant acme --rate 50Mbit --burst 200KB`,
		Args: cobra.ExactArgs(1),
	}
	changes, write := patch{}, addWriteFlags(cmd)
	hosts := cmd.Flags().StringSlice("host", nil, "the hosts that it is for")
	tenants := cmd.Flags().StringSlice("tenant", nil, "the tenants that it is for")
	vms := cmd.Flags().StringSlice("vm", nil, "the VMs that it is for")
	cmd.MarkFlagsMutuallyExclusive("host", "tenant", "vm")
	bindLimits(cmd, changes)
	bindWord(cmd, changes, "mode", modes, "the hosts' mode")
	bindWord(cmd, changes, "pin", []string{string(policy.Small), string(policy.Large)}, "the class of all that the VMs send")
	bind(cmd, changes, "uplink-queues", "true|false", "uplink_queues", strconv.ParseBool, "whether the hosts' uplinks get smallfirst's queues")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		o, err := c.Override(cmd.Context(), args[0])
		if err != nil && !errors.Is(err, api.ErrNotFound) {
			return err
		}
		if len(*hosts)+len(*tenants)+len(*vms) > 0 {
			o.Hosts, o.Tenants, o.VMs = cli.Trimmed(*hosts), cli.Trimmed(*tenants), cli.Trimmed(*vms)
		} else if err != nil {
			return cli.Usagef("a new override needs --host, --tenant or --vm")
		}
		o.Name = args[0]
		if o, err = patched(o, changes); err != nil {
			return err
		}
		receipt, err := c.PutOverride(cmd.Context(), o, write.options(o.Revision)...)
		if err != nil {
			return err
		}
		o.Revision = receipt.Revision
		return write.report(cmd, c, receipt, o, overridesTable(o))
	}
	return cmd
}
