//go:build integration

package datapath

import (
	"math"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/policy"
)

func TestASenderAtJustTheRateIsSmall(t *testing.T) {
	g := newGuest(t, standard())
	for _, rate := range []policy.Rate{10 * policy.Kbit, 7_777_777, 40 * policy.Gbit} {
		c := standard()
		c.Limits.Rate, c.Limits.SourceRate, c.Limits.Burst = rate, rate, 2000
		check(t, g.Configure(c))
		gap := time.Duration(1000*8e9/float64(rate) + 0.999)
		for _, faster := range []time.Duration{0, gap / 50} {
			g.wait(1000 * time.Hour)
			small := 0
			for ; small < 200 && g.small(v4(1), 1000); small++ {
				g.wait(gap - faster)
			}
			// At 2% more, the spare 1,000 bytes last for about 50 packets.
			if faster == 0 && small != 200 || faster > 0 && (small < 50 || small > 52) {
				t.Errorf("at %v, with each packet %v early, %d were small", rate, faster, small)
			}
		}
	}
}

func TestReconfiguringRefillsNoBucket(t *testing.T) {
	for name, change := range map[string]func(*Config){
		"rate":     func(c *Config) { c.Limits.Rate *= 1000 },
		"no rate":  func(c *Config) { c.Limits.Rate /= 8 },
		"burst":    func(c *Config) { c.Limits.Burst *= 10 },
		"no burst": func(c *Config) { c.Limits.Burst /= 4 },
		"table":    func(c *Config) { c.MaxPairs = MostPairs },
	} {
		g, c := newGuest(t, standard()), standard()
		g.drain(v4(1))
		g.wait(recheck)
		change(&c)
		check(t, g.Configure(c))
		want(t, name+": small bytes", g.drain(v4(1)), 1000)
		check(t, g.Configure(standard()))
		g.wait(recheck)
		want(t, name+" and back: small bytes", g.drain(v4(1)), 1000)
	}
}

func TestEveryAddressOfASubnetFindsRoom(t *testing.T) {
	c := standard()
	c.MaxPairs = 2048
	g := newGuest(t, c)
	// With this seed, a hash of one round fewer puts a quarter of them on chains that are full.
	settings := g.settings
	settings.Seed = 42111
	check(t, g.write(settings))
	for i := range c.MaxPairs {
		g.small(v4(i), 100)
	}
	want(t, "overflowed", countersOf(t, g.Port).Overflowed, 0)
}

func TestAGuestHasJustMaxPairs(t *testing.T) {
	g := newGuest(t, standard())
	for i := range DefaultMaxPairs + 10 {
		want(t, "a first packet is small", g.small(v6(i), 100), true)
	}
	want(t, "pairs", len(pairsOf(t, g.Port)), DefaultMaxPairs)
	want(t, "overflowed", countersOf(t, g.Port).Overflowed, 10)

	t.Log("pairs at rest make room, but the busy one keeps its debt")
	g.drain(v6(0))
	g.wait(2 * recheck)
	for i := range DefaultMaxPairs - 1 {
		g.small(v4(i), 100)
	}
	want(t, "small bytes of the busy pair", g.drain(v6(0)), 2000)
	g.wait(idle)
	want(t, "pairs after the idle time", len(pairsOf(t, g.Port)), 0)
	overflowed := countersOf(t, g.Port).Overflowed
	for i := range DefaultMaxPairs {
		g.small(v4(1000+i), 100)
	}
	want(t, "pairs in the room of idle ones", len(pairsOf(t, g.Port)), DefaultMaxPairs)
	want(t, "overflowed", countersOf(t, g.Port).Overflowed, overflowed)
}

func TestAFloodLeavesANeighbourAlone(t *testing.T) {
	g := newGuest(t, standard())
	port, err := g.datapath.Unattached(standard())
	check(t, err)
	neighbour := guest{port, t, g.now}
	neighbour.drain(v4(1))
	before := pairsOf(t, port)
	for i := range 4 * DefaultMaxPairs {
		g.small(v4(i), 1000)
	}
	if after := pairsOf(t, port); !slices.Equal(before, after) {
		t.Errorf("the neighbour's pairs went from %v to %v", before, after)
	}
	want(t, "small bytes of its old pair", neighbour.drain(v4(1)), 0)
	want(t, "small bytes of a new one", neighbour.drain(v4(2)), burst)
}

func TestGroupsCarryTheirDebt(t *testing.T) {
	a, b, c := v4(1), v6(1), v4(2)
	g := newGuest(t, standard())
	g.small(b, 3000)
	g.small(c, 3000)
	check(t, g.Group([][]netip.Addr{{a, b, c}}))
	if got, want := pairsOf(t, g.Port), []Pair{{Address: a, Packets: 2, Bytes: 6000}}; !slices.Equal(got, want) {
		t.Errorf("the pairs are %v, want %v", got, want)
	}
	want(t, "small bytes after joining", g.drain(a)+g.drain(b)+g.drain(c), 4000)

	check(t, g.Group([][]netip.Addr{{c, b}}))
	g.wait(recheck)
	want(t, "small bytes of those that stay", g.drain(b)+g.drain(c), 1000)
	want(t, "small bytes of the leader that left", g.drain(a), 1000)

	check(t, g.Group(nil))
	g.wait(recheck)
	want(t, "small bytes of each on its own", [2]int{g.drain(b), g.drain(c)}, [2]int{1000, 1000})
}

func TestLeavingAGroupWithAFullTableRefillsNothing(t *testing.T) {
	c := standard()
	c.MaxPairs = 1
	g := newGuest(t, c)
	check(t, g.Group([][]netip.Addr{{v4(1), v4(2)}}))
	g.drain(v4(2))
	check(t, g.Group(nil))
	g.wait(recheck)
	want(t, "small bytes", g.drain(v4(2)), 1000)
}

func TestAPortAnnouncesNewPairsOnceBetweenListings(t *testing.T) {
	g := newGuest(t, standard())
	d := g.datapath
	marker, err := d.Unattached(standard())
	check(t, err)
	// The ring keeps its order, so what comes before the marker's news is all that there is.
	markers := 0
	announced := func() bool {
		markers++
		pairsOf(t, marker)
		guest{marker, t, g.now}.small(v4(markers), 100)
		var ports []int
		for !slices.Contains(ports, marker.ifindex) {
			select {
			case <-d.NewPairs():
				ports = append(ports, d.TakeNewPairs()...)
			case <-time.After(time.Minute):
				t.Fatal("no news")
			}
		}
		return slices.Contains(ports, g.ifindex)
	}
	g.small(v4(1), 100)
	want(t, "the first pair is announced", announced(), true)
	g.small(v4(2), 100)
	want(t, "a second is announced before a listing", announced(), false)
	pairsOf(t, g.Port)
	g.small(v4(2), 100)
	want(t, "a known pair is announced", announced(), false)
	g.wait(idle)
	g.small(v4(2), 100)
	want(t, "a forgotten pair is announced", announced(), true)
}

// The clock stands still, so the counts are exact.
func TestRacingCPUsShareOneBurst(t *testing.T) {
	const senders, destinations, each, length = 4, 50, 2000, 64
	for name, test := range map[string]struct{ burst, small uint64 }{
		"within the burst": {senders * each * length, senders * each * destinations},
		"beyond it":        {3000 * length, 3000 * destinations},
	} {
		c := standard()
		c.Limits.Burst = policy.Size(test.burst)
		g := newGuest(t, c)
		var racing sync.WaitGroup
		for range senders {
			racing.Go(func() {
				// A signal would start a repeated run again. The thread ends with the goroutine.
				runtime.LockOSThread()
				if err := unix.PthreadSigmask(unix.SIG_BLOCK, &unix.Sigset_t{Val: [16]uint64{math.MaxUint64}}, nil); err != nil {
					t.Error(err)
				}
				for i := range destinations {
					if _, err := g.Program().Run(&ebpf.RunOptions{Data: udp(v4(i), length), Context: skb{Tstamp: g.now.Load()}, Repeat: each}); err != nil {
						t.Error(err)
					}
				}
			})
		}
		racing.Wait()
		counters := countersOf(t, g.Port)
		want(t, name+": small packets", counters.SmallPackets, test.small)
		want(t, name+": all packets", counters.SmallPackets+counters.LargePackets, senders*each*destinations)
		want(t, name+": pairs", len(pairsOf(t, g.Port)), destinations)
	}
}

func TestOnTheKernelsClockRacingCPUsGetTheRate(t *testing.T) {
	c := standard()
	c.Limits.Rate, c.Limits.Recheck = policy.Mbit, time.Nanosecond
	port, err := open(t, Options{}).Unattached(c)
	check(t, err)
	start := time.Now()
	var racing sync.WaitGroup
	for range 4 {
		racing.Go(func() {
			for time.Since(start) < 300*time.Millisecond {
				if _, err := port.Program().Run(&ebpf.RunOptions{Data: udp(v4(1), 100), Repeat: 1000}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	racing.Wait()
	most := burst + time.Since(start).Seconds()*float64(c.Limits.Rate)/8
	if small := countersOf(t, port).SmallBytes; small <= burst || float64(small) > most {
		t.Errorf("%d bytes were small, want more than the burst and at most %.0f", small, most)
	}
}
