package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/policy"
)

// patch gathers, by their JSON names, the fields that a command's flags set.
type patch map[string]any

// fieldFlag is a flag that writes to a patch.
type fieldFlag struct {
	kind string
	set  func(text string) error
}

func (f fieldFlag) Type() string          { return f.kind }
func (f fieldFlag) String() string        { return "" }
func (f fieldFlag) Set(text string) error { return f.set(strings.TrimSpace(text)) }

// bind adds a flag for one field. The word "default" clears the field.
func bind[T any](cmd *cobra.Command, p patch, flag, kind, field string, parse func(string) (T, error), usage string) {
	cmd.Flags().Var(fieldFlag{kind, func(text string) (err error) {
		if p[field] = nil; !strings.EqualFold(text, "default") {
			p[field], err = parse(text)
		}
		return err
	}}, flag, usage)
}

// bindWord adds a flag that takes one of a few words.
func bindWord(cmd *cobra.Command, p patch, flag string, words []string, usage string) {
	bind(cmd, p, flag, strings.Join(words, "|"), flag, func(text string) (string, error) {
		if text = strings.ToLower(text); !slices.Contains(words, text) {
			return "", fmt.Errorf("it must be one of %s", list(words))
		}
		return text, nil
	}, usage)
	oneOf(cmd, flag, words...)
}

var modes = []string{string(policy.Enforce), string(policy.Observe), string(policy.Off)}

// bindLimits adds the flags of policy.Limits.
func bindLimits(cmd *cobra.Command, p patch) {
	cmd.Flags().Var(fieldFlag{"rate", func(text string) (err error) {
		p["rate_bps"], p["rate_percent"] = nil, nil
		if number, isShare := strings.CutSuffix(text, "%"); isShare {
			p["rate_percent"], err = parsePercent(number)
		} else if !strings.EqualFold(text, "default") {
			p["rate_bps"], err = positive(policy.ParseRate)(text)
		}
		return err
	}}, "rate", "what a pair may send and stay small: 10Mbit, or 1% of each host's uplink")
	bind(cmd, p, "burst", "size", "burst_bytes", positive(policy.ParseSize), "the size of a pair's bucket: 30KB")
	bind(cmd, p, "recheck", "duration", "recheck_ms", positive(parseMillis), "how often a large pair is looked at again: 100ms")
	bind(cmd, p, "idle", "duration", "idle_ms", positive(parseMillis), "the silence after which a pair is forgotten: 10s")
	bind(cmd, p, "source-rate", "rate", "source_rate_bps", positive(policy.ParseRate), `the most that a VM may send as small over all its pairs, or "default" for ten times --rate`)
	bind(cmd, p, "source-burst", "size", "source_burst_bytes", positive(policy.ParseSize), `the bucket that goes with --source-rate, or "default" for ten times --burst`)
}

// positive refuses zero, which a document would take for "not set".
func positive[T ~int64](parse func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		value, err := parse(text)
		if err == nil && value <= 0 {
			err = errors.New("it must be more than 0")
		}
		return value, err
	}
}

func parsePercent(number string) (float64, error) {
	share, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err == nil && share > 0 && share <= 100 {
		return share, nil
	}
	return 0, errors.New("a share is written like 1% or 0.5%, and is at most 100%")
}

func parseMillis(text string) (policy.Millis, error) {
	short := strings.NewReplacer(" ", "", "msec", "ms", "seconds", "s", "sec", "s", "minutes", "m", "min", "m")
	d, err := time.ParseDuration(short.Replace(strings.ToLower(text)))
	if err != nil || d%time.Millisecond != 0 {
		return 0, errors.New("write it like 100ms, 10s or 5m, in whole milliseconds")
	}
	return policy.Millis(d.Milliseconds()), nil
}

// describeLimits returns a name and a value for each limit that is set.
func describeLimits(l policy.Limits) (rows [][2]string) {
	add := func(name string, set bool, value any) {
		if set {
			rows = append(rows, [2]string{name, fmt.Sprint(value)})
		}
	}
	add("rate", l.Rate != 0, l.Rate)
	add("rate", l.RatePercent != 0, fmt.Sprintf("%v%% of the uplink", l.RatePercent))
	add("burst", l.Burst != 0, l.Burst)
	add("recheck", l.Recheck != 0, l.Recheck)
	add("idle", l.Idle != 0, l.Idle)
	add("source rate", l.SourceRate != 0, l.SourceRate)
	add("source burst", l.SourceBurst != 0, l.SourceBurst)
	return rows
}
