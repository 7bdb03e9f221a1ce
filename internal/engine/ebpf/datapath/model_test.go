//go:build integration

package datapath

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/policy"
)

// A rate of one rateStep earns a byte in each timeStep, so that the model needs no fractions.
const (
	timeStep = 65536 * 2 * time.Nanosecond
	rateStep = 8e9 / float64(timeStep)
	// The least multiple of rateStep that is a whole number of bits a second.
	rateSteps = 32
)

// modelBucket is the paper's token bucket.
type modelBucket struct{ tokens int }

func (b *modelBucket) fill(steps int, rate policy.Rate, depth policy.Size) {
	b.tokens = min(int(depth), b.tokens+steps*int(float64(rate)/rateStep))
}

func (b *modelBucket) take(bytes int) bool {
	if bytes > b.tokens {
		return false
	}
	b.tokens -= bytes
	return true
}

type modelPair struct {
	modelBucket
	Pair
	silent, largeFor time.Duration
}

type model struct {
	limits   policy.Thresholds
	ceiling  modelBucket
	pairs    map[netip.Addr]*modelPair // the shared bucket is that of the zero address
	counters Counters
}

func (m *model) wait(steps int) {
	m.ceiling.fill(steps, m.limits.SourceRate, m.limits.SourceBurst)
	for to, p := range m.pairs {
		p.fill(steps, m.limits.Rate, m.limits.Burst)
		p.silent += time.Duration(steps) * timeStep
		p.largeFor -= time.Duration(steps) * timeStep
		if p.silent >= m.limits.Idle && p.largeFor <= 0 && p.tokens == int(m.limits.Burst) {
			delete(m.pairs, to)
		}
	}
}

func (m *model) small(to netip.Addr, bytes int) (small bool) {
	if to.IsLinkLocalMulticast() || to == netip.MustParseAddr("255.255.255.255") {
		to = netip.Addr{}
	}
	if m.pairs[to] == nil {
		m.pairs[to] = &modelPair{modelBucket: modelBucket{int(m.limits.Burst)}, Pair: Pair{Address: to}}
	}
	p := m.pairs[to]
	p.silent, p.Packets, p.Bytes = 0, p.Packets+1, p.Bytes+uint64(bytes)
	paid := p.take(bytes)
	if !paid {
		p.OverPackets, p.OverBytes = p.OverPackets+1, p.OverBytes+uint64(bytes)
	}
	switch {
	case m.limits.Pin != "":
		small = m.limits.Pin == policy.Small
	case paid && p.largeFor > 0:
	case paid && m.ceiling.take(bytes):
		small = true
	default:
		p.largeFor = m.limits.Recheck
	}
	if c := &m.counters; small {
		c.SmallPackets, c.SmallBytes = c.SmallPackets+1, c.SmallBytes+uint64(bytes)
	} else {
		c.LargePackets, c.LargeBytes = c.LargePackets+1, c.LargeBytes+uint64(bytes)
	}
	return small
}

func (m *model) list() (pairs []Pair) {
	for to, p := range m.pairs {
		if p.Large = m.limits.Pin == policy.Large || m.limits.Pin == "" && p.largeFor > 0; to.IsValid() {
			pairs = append(pairs, p.Pair)
		}
	}
	slices.SortFunc(pairs, func(a, b Pair) int { return a.Address.Compare(b.Address) })
	return pairs
}

// eachSeed runs fewer under emulation.
func eachSeed(t *testing.T, run func(*testing.T, *rand.Rand)) {
	seeds := uint64(20)
	if vm.Inside() {
		seeds = 1
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { run(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func randomRate(random *rand.Rand, most int) policy.Rate {
	return policy.Rate(rateStep * rateSteps * float64(1+random.IntN(most)))
}

func randomConfig(random *rand.Rand) Config {
	c := standard()
	c.Limits = policy.Thresholds{
		Rate: randomRate(random, 3), Burst: policy.Size(2000 + random.IntN(8000)),
		SourceRate: randomRate(random, 9), SourceBurst: policy.Size(2000 + random.IntN(30_000)),
		Recheck: time.Duration(1+random.IntN(60)) * timeStep, Idle: time.Duration(1+random.IntN(600)) * timeStep,
	}
	return c
}

func TestTheProgramAgreesWithTheModel(t *testing.T) {
	destinations := []netip.Addr{v4(1), v4(2), v4(3), v6(1), v6(2)}
	for _, addr := range []string{"224.0.0.251", "224.0.1.1", "255.255.255.255", "ff02::1", "ff12::1", "ff05::2"} {
		destinations = append(destinations, netip.MustParseAddr(addr))
	}
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		c := randomConfig(random)
		g := newGuest(t, c)
		m := model{limits: c.Limits, ceiling: modelBucket{int(c.Limits.SourceBurst)}, pairs: map[netip.Addr]*modelPair{}}
		for step := range 4000 {
			switch choice := random.IntN(100); {
			case choice < 70:
				to, length := destinations[random.IntN(1+random.IntN(len(destinations)))], 64+random.IntN(1+random.IntN(3000))
				if got, want := g.small(to, length), m.small(to, length); got != want {
					t.Fatalf("step %d: %d bytes to %v are small: %v, and in the model: %v", step, length, to, got, want)
				}
			case choice < 96:
				steps := random.IntN(1 << random.IntN(10))
				g.wait(time.Duration(steps) * timeStep)
				m.wait(steps)
			case choice < 98:
				c.Limits.Rate, c.Limits.SourceRate = randomRate(random, 3), randomRate(random, 9)
				c.Limits.Pin = []policy.Class{policy.Small, policy.Large, 7: ""}[random.IntN(8)]
				m.limits = c.Limits
				check(t, g.Configure(c))
			default:
				if got, want := pairsOf(t, g.Port), m.list(); !slices.Equal(got, want) {
					t.Fatalf("step %d: the pairs are\n%v, and in the model\n%v", step, got, want)
				}
			}
		}
		want(t, "counters", countersOf(t, g.Port), m.counters)
		if m.counters.SmallPackets == 0 || m.counters.LargePackets == 0 {
			t.Errorf("the run lacks a class: %+v", m.counters)
		}
	})
}

// What is small must itself fit a bucket, for each VM and for the guest.
func TestAGuestWithTooManyPairsNeverRunsABurstAhead(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand) {
		c := randomConfig(random)
		c.MaxPairs = 1 + random.IntN(4)
		g := newGuest(t, c)
		const vms = 7
		var groups [][]netip.Addr
		allowed, ceiling := make([]modelBucket, vms), modelBucket{int(c.Limits.SourceBurst)}
		for i := range vms {
			groups, allowed[i].tokens = append(groups, []netip.Addr{v4(i), v6(i)}), int(c.Limits.Burst)
		}
		check(t, g.Group(groups))
		for step := range 1500 {
			switch choice := random.IntN(300); {
			case choice < 200:
				to, length := random.IntN(vms), 64+random.IntN(1500)
				for range 1 + random.IntN(4) {
					if g.small(groups[to][random.IntN(2)], length) && (!allowed[to].take(length) || !ceiling.take(length)) {
						t.Fatalf("step %d: %d small bytes to VM %d, with %d allowed, and %d in all", step, length, to, allowed[to].tokens, ceiling.tokens)
					}
				}
			case choice < 290:
				steps := random.IntN(1 << random.IntN(10))
				g.wait(time.Duration(steps) * timeStep)
				ceiling.fill(steps, c.Limits.SourceRate, c.Limits.SourceBurst)
				for i := range allowed {
					allowed[i].fill(steps, c.Limits.Rate, c.Limits.Burst)
				}
			case choice < 298:
				c.Limits.Rate = randomRate(random, 3)
				check(t, g.Configure(c))
			default:
				c.MaxPairs = 1 + random.IntN(4)
				check(t, g.Configure(c))
			}
		}
		if counters := countersOf(t, g.Port); counters.SmallPackets == 0 || counters.Overflowed == 0 {
			t.Errorf("the run lacks small or overflowed packets: %+v", counters)
		}
	})
}
