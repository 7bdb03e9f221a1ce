package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/smallfirst/smallfirst/policy"
)

// Rate returns a flag value that reads a rate such as 10Mbit into target, which holds the default:
//
//	cmd.Flags().Var(cli.Rate(&link), "link-rate", "the uplink's speed")
func Rate(target *policy.Rate) pflag.Value {
	return quantity[policy.Rate]{target, "rate", policy.ParseRate}
}

// Size returns a flag value that reads a size such as 30KB into target, which holds the default.
func Size(target *policy.Size) pflag.Value {
	return quantity[policy.Size]{target, "size", policy.ParseSize}
}

type quantity[T ~int64] struct {
	target *T
	kind   string
	parse  func(string) (T, error)
}

func (q quantity[T]) Type() string { return q.kind }

func (q quantity[T]) String() string {
	if *q.target == 0 {
		return ""
	}
	return fmt.Sprint(*q.target)
}

func (q quantity[T]) Set(text string) error {
	value, err := q.parse(text)
	if err == nil {
		*q.target = value
	}
	return err
}

// Trimmed returns the items of a list flag without the space around them, and drops empty ones.
func Trimmed(items []string) (kept []string) {
	for _, item := range items {
		if item = strings.TrimSpace(item); item != "" {
			kept = append(kept, item)
		}
	}
	return kept
}
