package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/jsonmerge"
	"github.com/smallfirst/smallfirst/internal/strictjson"
	"github.com/smallfirst/smallfirst/policy"
)

func policyCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "policy",
		Short:   "Show or change the fleet's thresholds",
		Example: "  smallfirst policy\n  smallfirst policy set --rate 20Mbit --burst 100KB --wait 5s",
		Args:    cli.NoSubcommand,
		RunE: func(cmd *cobra.Command, _ []string) error {
			p, err := c.Policy(cmd.Context())
			if err != nil {
				return err
			}
			return cli.Print(cmd, p, policyTable(p))
		},
	}
	cmd.AddCommand(policySetCommand(c), policyImportCommand(c), policyHistoryCommand(c), policyRestoreCommand(c))
	return cmd
}

func policyTable(p policy.Policy) func(*cli.Table) {
	return func(t *cli.Table) {
		t.Row("revision", p.Revision)
		t.Row("mode", p.Mode)
		for _, row := range describeLimits(p.Limits) {
			t.Row(row[0], row[1])
		}
		t.Row("small DSCP", p.SmallDSCP)
		t.Row("large DSCP", p.LargeDSCP)
	}
}

func policySetCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "set",
		Short:   "Change some thresholds, and leave the rest",
		Example: "  smallfirst policy set --rate 20Mbit --burst 100KB --wait 5s\n  smallfirst policy set --mode observe",
		Args:    cobra.NoArgs,
	}
	changes, write := patch{}, addWriteFlags(cmd)
	bindLimits(cmd, changes)
	bindWord(cmd, changes, "mode", modes, "observe classifies but alters nothing; off removes all that was added")
	bind(cmd, changes, "small-dscp", "0-63", "small_dscp", parseDSCP, "the tag of small packets")
	bind(cmd, changes, "large-dscp", "0-63", "large_dscp", parseDSCP, "the tag of large packets")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if len(changes) == 0 {
			return cli.Usagef("say what to change, as in --rate 20Mbit")
		}
		if err := fillDefaults(changes); err != nil {
			return err
		}
		p, receipt, err := c.PatchPolicy(cmd.Context(), changes, write.options(0)...)
		if err != nil {
			return err
		}
		return write.report(cmd, c, receipt, p, policyTable(p))
	}
	return cmd
}

// fillDefaults gives each cleared field that a policy requires its default value.
func fillDefaults(changes patch) error {
	defaults, err := jsonmerge.Fields(policy.Default())
	if changes["rate_percent"] != nil {
		delete(defaults, "rate_bps")
	}
	for field, value := range changes {
		if value == nil && defaults[field] != nil {
			changes[field] = defaults[field]
		}
	}
	return err
}

func parseDSCP(text string) (uint64, error) {
	dscp, err := strconv.ParseUint(text, 10, 6)
	if err != nil {
		return 0, errors.New("a DSCP is a number from 0 to 63")
	}
	return dscp, nil
}

func policyImportCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "import FILE",
		Short:   "Replace the policy with a JSON file's; fields that it lacks take their defaults",
		Example: "  smallfirst policy --json > policy.json\n  smallfirst policy import policy.json",
		Args:    cobra.ExactArgs(1),
	}
	write := addWriteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		text, err := readInput(cmd, args[0])
		if err != nil {
			return err
		}
		p := policy.Default()
		p.Rate = 0 // the file may give rate_percent instead
		if err := strictjson.Decode(text, &p); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		if p.Rate == 0 && p.RatePercent == 0 {
			p.Rate = policy.Default().Rate
		}
		receipt, err := c.PutPolicy(cmd.Context(), p, write.options(0)...)
		if err != nil {
			return err
		}
		p.Revision = receipt.Revision
		return write.report(cmd, c, receipt, p, policyTable(p))
	}
	return cmd
}

func policyHistoryCommand(c *connection) *cobra.Command {
	return &cobra.Command{
		Use:     "history [REVISION]",
		Short:   "List past policies and who wrote them, or show one",
		Example: "  smallfirst policy history",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				revision, err := parseRevision(args[0])
				if err != nil {
					return err
				}
				past, err := c.PolicyRevision(cmd.Context(), revision)
				if err != nil {
					return err
				}
				return cli.Print(cmd, past, policyTable(past.Policy))
			}
			history, err := c.PolicyRevisions(cmd.Context())
			if err != nil {
				return err
			}
			return cli.Print(cmd, api.Page[api.PolicyRevision]{Items: history}, func(t *cli.Table) {
				t.Row("REVISION", "TIME", "AUTHOR", "MODE", "DSCP", "THRESHOLDS")
				for _, past := range history {
					t.Row(past.Revision, past.Time.Format(time.RFC3339), past.Author, past.Mode,
						fmt.Sprintf("%d/%d", past.SmallDSCP, past.LargeDSCP), list(limitPhrases(past.Limits)))
				}
			})
		},
	}
}

func limitPhrases(l policy.Limits) (phrases []string) {
	for _, row := range describeLimits(l) {
		phrases = append(phrases, strings.Join(row[:], " "))
	}
	return phrases
}

func policyRestoreCommand(c *connection) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "restore REVISION",
		Short:   "Write a past policy again, as a new revision",
		Example: "  smallfirst policy restore 1 --wait 5s",
		Args:    cobra.ExactArgs(1),
	}
	write := addWriteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		revision, err := parseRevision(args[0])
		if err != nil {
			return err
		}
		p, receipt, err := c.RestorePolicy(cmd.Context(), revision, write.options(0)...)
		if err != nil {
			return err
		}
		return write.report(cmd, c, receipt, p, policyTable(p))
	}
	return cmd
}

func parseRevision(text string) (int64, error) {
	revision, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, cli.Usagef("%q is not a revision; 'smallfirst policy history' lists them", text)
	}
	return revision, nil
}
