package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/policy"
)

func hostsCommand(c *connection) *cobra.Command {
	names := complete(c, func(ctx context.Context) ([]api.HostRollout, error) {
		rollout, err := c.Rollout(ctx, 0, 0)
		return rollout.Hosts, err
	}, func(host api.HostRollout) string { return host.Name })
	cmd := &cobra.Command{
		Use:               "hosts [NAME]",
		Short:             "List the hosts, or say why one is not tagging",
		Example:           "  smallfirst hosts --problems\n  smallfirst hosts hv-12",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: names,
	}
	problems := cmd.Flags().Bool("problems", false, "list only the hosts that are offline or have a problem")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			return showHost(cmd, c, args[0])
		}
		page, err := c.Hosts(cmd.Context(), api.HostQuery{WithProblems: *problems})
		if err != nil {
			return err
		}
		warn(cmd, page.Warnings)
		return cli.Print(cmd, page, func(t *cli.Table) {
			switch {
			case len(page.Items) > 0:
				printHosts(t, page.Items)
			case len(page.TurnedAway) > 0 && *problems:
				t.Linef("No host that was let in has a problem.")
			case len(page.TurnedAway) > 0:
				t.Linef("No host has been let in.")
			case *problems:
				t.Linef("No host has a problem.")
			default:
				t.Linef("No host has connected. To enrol one, run on it:")
				t.Linef("  smallfirst enrol --controller ssl:CONTROLLER:6640")
				t.Linef("On the controller's own machine, 'smallfirst enrol' is enough.")
			}
			printTurnedAway(t, page.TurnedAway)
		})
	}
	cmd.AddCommand(&cobra.Command{
		Use:               "forget NAME",
		Aliases:           []string{"delete"},
		Short:             "Drop the record of a host that is gone for good",
		Example:           "  smallfirst hosts forget hv-12",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: names,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := c.ForgetHost(cmd.Context(), args[0]); err != nil {
				return err
			}
			return cli.Print(cmd, map[string]string{"name": args[0]}, func(t *cli.Table) { t.Linef("Forgot host %s.", args[0]) })
		},
	})
	return cmd
}

func printHosts(t *cli.Table, hosts []api.Host) {
	t.Row("NAME", "STATE", "REVISION", "BRIDGES", "GUESTS", "PAIRS", "LARGE", "CONTROLLER", "PROBLEMS")
	troubled := false
	for _, host := range hosts {
		var guests, pairs, large int
		for _, b := range host.Bridges {
			guests, pairs, large = guests+len(b.Guests), pairs+b.Pairs, large+b.LargePairs
		}
		var codes []string
		for _, problem := range host.Problems {
			codes, troubled = append(codes, problem.Code), true
		}
		slices.Sort(codes)
		t.Row(host.Name, hostState(host), host.AppliedRevision, len(host.Bridges), guests, pairs, large, host.Controller, list(slices.Compact(codes)))
	}
	if troubled {
		t.Linef("")
		t.Linef("'smallfirst hosts NAME' explains a host's problems.")
	}
}

func printTurnedAway(t *cli.Table, hosts []api.TurnedAway) {
	for _, host := range hosts {
		t.Linef("")
		t.Linef("%s at %s was turned away by controller %s.", strings.TrimSpace("The host "+host.Name), host.Address, host.Controller)
		printProblem(t, "Problem:", host.Problem)
	}
}

// hostState is the state of the host's worst bridge.
func hostState(host api.Host) string {
	if !host.Connected {
		return "offline"
	}
	for _, state := range []api.BridgeState{api.BridgeFailing, api.BridgeRefused, api.BridgeLeaving, api.BridgeConnecting, api.BridgeOff, api.BridgeObserving, api.BridgeTagging} {
		if slices.ContainsFunc(host.Bridges, func(b api.Bridge) bool { return b.State == state }) {
			return string(state)
		}
	}
	return "not enrolled"
}

func showHost(cmd *cobra.Command, c *connection, name string) error {
	host, err := c.Host(cmd.Context(), name)
	if errors.Is(err, api.ErrNotFound) {
		if refused, _ := c.TurnedAway(cmd.Context()); len(refused) > 0 { // without them the advice is only less exact
			return fmt.Errorf("%w. 'smallfirst hosts' gives the remedy", err)
		}
		return fmt.Errorf("%w. A host goes by what 'ovs-vsctl get open_vswitch . external_ids:system-id' prints on it, "+
			"and 'ovs-vsctl list manager' there says why it cannot connect", err)
	} else if err != nil {
		return err
	}
	return cli.Print(cmd, host, func(t *cli.Table) {
		t.Row("host", host.Name)
		t.Row("state", hostState(host))
		t.Row("address", host.Address)
		t.Row("Open vSwitch", host.OVSVersion)
		t.Row("controller", host.Controller)
		t.Row("revision", host.AppliedRevision)
		t.Row("traffic", describeTraffic(host.Traffic))
		for _, bridge := range host.Bridges {
			printBridge(t, bridge, host.Connected)
		}
		for _, problem := range append(host.Problems, unreported(cmd.Context(), c, host)...) {
			t.Linef("")
			printProblem(t, "Problem:", problem)
		}
	})
}

func printProblem(t *cli.Table, label string, problem api.HostProblem) {
	t.Linef("%s %s", label, problem.Message)
	if problem.Remedy != "" {
		t.Linef("Remedy:  %s", problem.Remedy)
	}
}

func printBridge(t *cli.Table, b api.Bridge, connected bool) {
	t.Linef("")
	if !connected {
		t.Linef("Bridge %s was %s when last seen.", b.Name, b.State)
		return
	}
	if b.State == api.BridgeLeaving {
		t.Linef("Bridge %s is leaving: some of our flows or rows are still on it.", b.Name)
	} else {
		t.Linef("Bridge %s is %s: %s, %d large.", b.Name, b.State, count(b.Pairs, "pair"), b.LargePairs)
	}
	if b.MeterBridge != "" {
		t.Linef("Its meters are on bridge %s.", b.MeterBridge)
	}
	// A guest or an uplink is one of a port's interfaces, and a controller of the first release lists no ports.
	ports, details := slices.Clone(b.Ports), map[string]string{}
	describe := func(name, role, detail string) {
		if details[name] = detail; !slices.ContainsFunc(b.Ports, func(p api.Port) bool { return p.Name == name }) {
			ports = append(ports, api.Port{Name: name, Role: role})
		}
	}
	for _, uplink := range b.Uplinks {
		speed, queues := "unknown speed", "no queues of ours"
		if uplink.RateBps != 0 {
			speed = uplink.RateBps.String()
		}
		if uplink.Queues {
			queues = "small first"
		}
		describe(uplink.Name, "uplink", speed+", "+queues)
	}
	for _, guest := range b.Guests {
		detail := []string{"VM " + guest.VM}
		if guest.Tenant != "" {
			detail = append(detail, "tenant "+guest.Tenant)
		}
		detail = append(detail, count(guest.Pairs, "pair"))
		if guest.Overflowed {
			detail = append(detail, "more destinations than it may have pairs")
		}
		if guest.UnparsedPackets > 0 {
			detail = append(detail, fmt.Sprintf("%d packets not parsed", guest.UnparsedPackets))
		}
		if guest.UntrackedPackets > 0 {
			detail = append(detail, fmt.Sprintf("%d packets untracked, and so large", guest.UntrackedPackets))
		}
		describe(guest.Port, "guest", list(detail))
	}
	if len(ports) > 0 {
		t.Row("PORT", "ROLE", "DETAIL", "REASON")
	}
	for _, port := range ports {
		t.Row(port.Name, port.Role, details[port.Name], port.Reason)
	}
}

// unreported explains a mode that does not tag, which is no fault of the host.
func unreported(ctx context.Context, c *connection, host api.Host) []api.HostProblem {
	if !host.Connected || host.Mode == "" || host.Mode == policy.Enforce {
		return nil
	}
	overrides, _ := c.Overrides(ctx) // without them the advice is only less exact
	for _, o := range overrides {
		if o.Mode != "" && slices.Contains(o.Hosts, host.Name) {
			return []api.HostProblem{{
				Message: fmt.Sprintf("nothing is tagged, because override %s sets the mode to %s", o.Name, o.Mode),
				Remedy:  fmt.Sprintf("smallfirst overrides set %s --mode enforce", shellWord(o.Name)),
			}}
		}
	}
	return []api.HostProblem{{
		Message: fmt.Sprintf("nothing is tagged, because the policy's mode is %s", host.Mode),
		Remedy:  "smallfirst policy set --mode enforce",
	}}
}

func shellWord(word string) string {
	if !strings.ContainsFunc(word, needsQuoting) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
