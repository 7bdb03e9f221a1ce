package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/policy"
)

func pairsCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pairs",
		Short: "List the pairs of VMs and their classes",
		Long: `List the pairs. OVER is what found the bucket empty; it was delivered, as large. METER and COOKIE
lead to the pair's meter and flows in the output of ovs-ofctl. The meter is on METER-BRIDGE.`,
		Example: "  smallfirst pairs --class large\n  smallfirst pairs --vm web-1 --watch\n  smallfirst pairs --top 10",
		Args:    cobra.NoArgs,
	}
	var query api.PairQuery
	flags := cmd.Flags()
	flags.StringVar(&query.Host, "host", "", "only this host's pairs")
	flags.StringVar(&query.VM, "vm", "", "only the pairs from or to this VM")
	class := flags.String("class", "", "only the small pairs, or the large ones")
	flags.IntVar(&query.Limit, "limit", 1000, "list at most this many; 0 lists all")
	top := flags.Int("top", 0, "list the `N` pairs that have sent the most")
	watch := flags.BoolP("watch", "w", false, "list them again and again, until interrupted")
	interval := flags.Duration("interval", time.Second, "the pause between lists with --watch")
	cmd.MarkFlagsMutuallyExclusive("limit", "top")
	oneOf(cmd, "class", string(policy.Small), string(policy.Large))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if query.Class = policy.Class(strings.ToLower(*class)); *top > 0 {
			query.Heaviest, query.Limit = true, *top
		}
		switch {
		case query.Class != "" && query.Class != policy.Small && query.Class != policy.Large:
			return cli.Usagef("--class must be small or large")
		case query.Limit < 0 || *top < 0 || *top > 1000:
			return cli.Usagef("--limit must not be negative, and --top must be from 1 to 1000")
		case *interval < 100*time.Millisecond:
			return cli.Usagef("--interval must be at least 100ms")
		case *watch:
			return watchPairs(cmd, c, query, *interval)
		}
		page, err := c.Pairs(cmd.Context(), query)
		if err != nil {
			return err
		}
		return printPairs(cmd, page)
	}
	return cmd
}

// watchPairs redraws the table on a terminal, and otherwise appends. With --json each list is a line.
func watchPairs(cmd *cobra.Command, c *connection, query api.PairQuery, interval time.Duration) error {
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	separator := "\n"
	if info, err := os.Stdout.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		separator = "\x1b[H\x1b[2J"
	}
	for first := true; ; first = false {
		page, err := c.Pairs(ctx, query)
		problem, refused := errors.AsType[*api.Problem](err)
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && (first || refused && problem.Status < http.StatusInternalServerError):
			return err
		case err != nil: // the controller may be restarting
			warn(cmd, []string{c.advise(err).Error()})
			err = nil
		case cli.WantsJSON(cmd):
			err = json.NewEncoder(out).Encode(page)
		default:
			fmt.Fprintf(out, "%s%s\n", separator, time.Now().Format(time.TimeOnly))
			err = printPairs(cmd, page)
		}
		if err != nil {
			return err
		}
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return nil
		}
	}
}

func printPairs(cmd *cobra.Command, page api.Page[api.Pair]) error {
	warn(cmd, page.Warnings)
	return cli.Print(cmd, page, func(t *cli.Table) {
		if len(page.Items) == 0 {
			t.Linef("No pairs. One appears when a guest sends, and goes when it has been idle.")
			return
		}
		t.Row("HOST", "SOURCE", "DESTINATION", "CLASS", "PACKETS", "BYTES", "OVER", "METER", "COOKIE", "OVERRIDE", "METER-BRIDGE")
		for _, p := range page.Items {
			t.Row(p.Host, p.Source, p.Destination, p.Class, p.Packets, roughly(p.Bytes), roughly(p.OverBytes), p.MeterID, p.Cookie, p.Override, p.MeterBridge)
		}
		if page.Next != "" {
			t.Linef("... and more; narrow the list with --host, --vm or --class, or give --limit 0.")
		}
	})
}
