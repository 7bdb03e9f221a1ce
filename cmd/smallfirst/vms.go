package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/inventory"
	"github.com/smallfirst/smallfirst/policy"
)

func vmsCommand(c *connection) *cobra.Command {
	names := complete(c, func(ctx context.Context) ([]policy.VM, error) { return c.VMs(ctx, "") }, func(vm policy.VM) string { return vm.ID })
	cmd := &cobra.Command{
		Use:               "vms [ID]",
		Short:             "Show or change the inventory of VMs",
		Example:           "  smallfirst vms --tenant acme\n  smallfirst vms import inventory.csv",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: names,
	}
	tenant := cmd.Flags().String("tenant", "", "list only this tenant's VMs")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			vm, err := c.VM(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return cli.Print(cmd, vm, vmsTable(vm))
		}
		all, err := c.VMs(cmd.Context(), *tenant)
		if err != nil {
			return err
		}
		return cli.Print(cmd, api.Page[policy.VM]{Items: all}, vmsTable(all...))
	}
	set, remove := vmSetCommand(c), deleteCommand(c, "VM", "vms delete web-1", c.DeleteVM)
	set.ValidArgsFunction, remove.ValidArgsFunction = names, names
	cmd.AddCommand(set, remove, vmImportCommand(c))
	return cmd
}

func vmsTable(vms ...policy.VM) func(*cli.Table) {
	return func(t *cli.Table) {
		if len(vms) == 0 {
			t.Linef("No VMs. Without an inventory, pairs go by port and address.")
			return
		}
		t.Row("ID", "TENANT", "ADDRESSES", "PORTS")
		for _, vm := range vms {
			t.Row(vm.ID, vm.Tenant, list(vm.Addresses), list(vm.Ports))
		}
	}
}

func vmSetCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "set ID",
		Short:   "Add a VM, or change some of its fields",
		Example: "  smallfirst vms set web-1 --tenant acme --address 10.0.0.5,fd00::5 --port tap-web-1",
		Args:    cobra.ExactArgs(1),
	}
	write := addWriteFlags(cmd)
	tenant := cmd.Flags().String("tenant", "", "the VM's tenant")
	addresses := cmd.Flags().StringSlice("address", nil, "all its IPv4 and IPv6 addresses")
	ports := cmd.Flags().StringSlice("port", nil, "all its ports: each an iface-id, a vm-id, an interface's name, or HOST/NAME")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		vm, err := c.VM(cmd.Context(), args[0])
		if err != nil && !errors.Is(err, api.ErrNotFound) {
			return err
		}
		vm.ID = args[0]
		if cmd.Flags().Changed("tenant") {
			vm.Tenant = *tenant
		}
		if cmd.Flags().Changed("port") {
			vm.Ports = cli.Trimmed(*ports)
		}
		if cmd.Flags().Changed("address") {
			vm.Addresses = nil
		}
		for _, text := range cli.Trimmed(*addresses) {
			addr, err := netip.ParseAddr(text)
			if err != nil {
				return cli.Usagef("--address %q is not an IPv4 or IPv6 address without a prefix length", text)
			}
			vm.Addresses = append(vm.Addresses, addr)
		}
		receipt, err := c.PutVM(cmd.Context(), vm, write.options(vm.Revision)...)
		if err != nil {
			return err
		}
		return write.report(cmd, c, receipt, vm, vmsTable(vm))
	}
	return cmd
}

func vmImportCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Replace the whole inventory with a CSV, YAML or JSON file's",
		Long: `Replace the whole inventory at once. FILE, or "-" for standard input, is JSON or YAML with a
list of VMs, or CSV with the headings id, tenant, addresses and ports.`,
		Example: "  smallfirst vms import inventory.csv --wait 5s",
		Args:    cobra.ExactArgs(1),
	}
	write := addWriteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		text, err := readInput(cmd, args[0])
		if err != nil {
			return err
		}
		vms, err := inventory.Parse(text)
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		receipt, err := c.ReplaceVMs(cmd.Context(), vms, write.options(0)...)
		if err != nil {
			return err
		}
		return write.report(cmd, c, receipt, map[string]int{"vms": len(vms)}, func(t *cli.Table) {
			t.Linef("The inventory has %s at revision %d.", count(len(vms), "VM"), receipt.Revision)
		})
	}
	return cmd
}
