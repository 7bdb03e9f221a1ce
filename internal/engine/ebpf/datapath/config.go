package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

const (
	// DefaultMaxPairs stands in for a Config.MaxPairs of 0.
	DefaultMaxPairs = 256
	// MostPairs is the highest Config.MaxPairs: Linux 5.15 allows a map's value 4 MiB.
	MostPairs = 65536
)

// Config is the limits, DSCPs and mode of one port.
type Config struct {
	// Enforce is false to classify and count, but alter nothing.
	Enforce              bool
	SmallDSCP, LargeDSCP uint8
	// SmallPriority is the skb->priority of small packets. 0 leaves it alone.
	SmallPriority uint32
	// Of Limits, only Rate, Burst, SourceRate, SourceBurst, Recheck, Idle and Pin count.
	Limits   policy.Thresholds
	MaxPairs int
}

func (c Config) tableSize() int { return cmp.Or(c.MaxPairs, DefaultMaxPairs) }

func (c Config) check() error {
	const maxDSCP, maxRate, maxBurst = 63, 1000 * policy.Gbit, firstEarnings
	l := c.Limits
	switch {
	case c.MaxPairs < 0 || c.MaxPairs > MostPairs:
		return fmt.Errorf("a guest can have 1 to %d pairs, not %d", MostPairs, c.MaxPairs)
	case max(c.SmallDSCP, c.LargeDSCP) > maxDSCP:
		return fmt.Errorf("a DSCP is at most %d, not %d", maxDSCP, max(c.SmallDSCP, c.LargeDSCP))
	case min(l.Rate, l.SourceRate) <= 0 || max(l.Rate, l.SourceRate) > maxRate:
		return fmt.Errorf("the rate (%v) or the source rate (%v) is out of range", l.Rate, l.SourceRate)
	case min(l.Burst, l.SourceBurst) <= 0 || max(l.Burst, l.SourceBurst) > maxBurst:
		return fmt.Errorf("the burst (%v) or the source burst (%v) is out of range", l.Burst, l.SourceBurst)
	case min(l.Recheck, l.Idle) <= 0:
		return errors.New("the re-check and idle times must be positive")
	case l.Pin != "" && l.Pin != policy.Small && l.Pin != policy.Large:
		return fmt.Errorf("%q is not a class", l.Pin)
	}
	return nil
}

// over lays the configuration over a port's settings.
func (c Config) over(s bpfSettings) bpfSettings {
	l := c.Limits
	s.Rate, s.Burst = scaled(l.Rate), uint64(l.Burst)
	s.CeilingRate, s.CeilingBurst = scaled(l.SourceRate), uint64(l.SourceBurst)
	s.Recheck, s.Idle = uint64(l.Recheck), uint64(l.Idle)
	s.SmallDscp, s.LargeDscp, s.SmallPriority = c.SmallDSCP, c.LargeDSCP, c.SmallPriority
	s.Enforce, s.Pin = 0, bpfPinPIN_NONE
	if c.Enforce {
		s.Enforce = 1
	}
	switch l.Pin {
	case policy.Small:
		s.Pin = bpfPinPIN_SMALL
	case policy.Large:
		s.Pin = bpfPinPIN_LARGE
	}
	return s
}

// scaled is a rate in bytes in 2^32 ns. It rounds up, so that a sender at just the rate is within it.
func scaled(rate policy.Rate) uint64 {
	high, low := bits.Mul64(uint64(rate), 1<<32)
	quotient, remainder := bits.Div64(high, low, 8*uint64(time.Second))
	return quotient + min(remainder, 1)
}
