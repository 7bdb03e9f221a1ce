package main

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/jsonmerge"
)

// mostNamed bounds the hosts that a table names after a write or in a rollout.
const mostNamed = 20

// writeFlags are what all commands that write share.
type writeFlags struct {
	wait       time.Duration
	ifRevision int64
}

func addWriteFlags(cmd *cobra.Command) *writeFlags {
	w := &writeFlags{}
	cmd.Flags().DurationVar(&w.wait, "wait", 0, "wait this long for every connected host to confirm, and fail if one does not")
	cmd.Flags().Int64Var(&w.ifRevision, "if-revision", 0, "write only if the document is still at this `revision`")
	return w
}

// options guard the write with the revision at which the command read the document, if it did.
func (w *writeFlags) options(readAt int64) []api.WriteOption {
	options := []api.WriteOption{api.Wait(w.wait)}
	if w.ifRevision != 0 {
		readAt = w.ifRevision
	}
	if readAt != 0 {
		options = append(options, api.IfRevision(readAt))
	}
	return options
}

// report prints the outcome of a write: as JSON its document, if any, with its receipt laid over it.
func (w *writeFlags) report(cmd *cobra.Command, c *connection, receipt api.Receipt, document any, fill func(*cli.Table)) error {
	fields, err := jsonmerge.Fields(document, receipt)
	if err != nil {
		return err
	}
	err = cli.Print(cmd, fields, func(t *cli.Table) {
		fill(t)
		if w.wait == 0 {
			return
		}
		if rollout, err := c.Rollout(cmd.Context(), receipt.Revision, 0); err == nil {
			t.Linef("")
			printRollout(t, rollout, false)
		}
	})
	if err == nil && len(receipt.Laggards) > 0 {
		return fmt.Errorf("revision %d is stored, but %s did not confirm it within %v; 'smallfirst rollout' follows it",
			receipt.Revision, count(len(receipt.Laggards), "host"), w.wait)
	}
	return err
}

// patched returns document with the fields of patch; a nil value clears its field.
func patched[T any](document T, patch map[string]any) (result T, _ error) {
	fields, err := jsonmerge.Fields(document, patch)
	if err != nil {
		return result, err
	}
	text, err := json.Marshal(fields)
	if err == nil {
		err = json.Unmarshal(text, &result)
	}
	return result, err
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func deleteCommand(c *connection, noun, example string, remove func(context.Context, string, ...api.WriteOption) (api.Receipt, error)) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete NAME",
		Short:   "Remove one " + noun,
		Example: "  smallfirst " + example,
		Args:    cobra.ExactArgs(1),
	}
	write := addWriteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		receipt, err := remove(cmd.Context(), args[0], write.options(0)...)
		if err != nil {
			return err
		}
		return write.report(cmd, c, receipt, nil, func(t *cli.Table) {
			t.Linef("Removed %s %s at revision %d.", noun, args[0], receipt.Revision)
		})
	}
	return cmd
}
