//go:build integration

package datapath

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/policy"
)

func attachedIn(t *testing.T, d *Datapath) string {
	t.Helper()
	attached, err := d.Attached()
	check(t, err)
	return fmt.Sprint(attached)
}

func isAttached(t *testing.T, p *Port) bool {
	t.Helper()
	attached, err := p.Check()
	check(t, err)
	return attached
}

func TestTaggingOutlivesItsLoaderAndIsAdopted(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		first, groups := open(t, options), [][]netip.Addr{{v4(1), v6(1)}}
		check(t, w.attach(first, "vm", frozen()).Group(groups))
		first.Close()
		want(t, "small bytes of new pairs, with no loader", w.drain(v6(1))+w.drain(v4(2)), 2*burst)

		second := open(t, options)
		want(t, "attached", attachedIn(t, second), fmt.Sprint([]int{w.ifindex}))
		port := w.attach(second, "vm", frozen())
		want(t, "pairs", len(pairsOf(t, port)), 2)
		want(t, "small bytes after adoption", w.drain(v4(1))+w.drain(v6(1))+w.drain(v4(2)), 0)
		check(t, port.Group(nil))
		want(t, "small bytes out of the group", w.drain(v6(1)), 0)
		want(t, "pairs out of the group", len(pairsOf(t, port)), 3)
		want(t, "small bytes in all", countersOf(t, port).SmallBytes, 2*burst)
		want(t, "a second Attach's port", w.attach(second, "vm", frozen()), port)

		w.attach(second, "another vm", frozen())
		want(t, "small bytes of another guest", w.drain(v4(1)), burst)
		want(t, "the first guest's port is attached", isAttached(t, port), false)
	})
}

func TestUpgradesLeaveNoPacketUntaggedAndRefillNothing(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		d, c := open(t, options), frozen()
		port := w.attach(d, "vm", c)
		want(t, "small bytes at first", w.drain(v4(1)), burst)
		var stop atomic.Bool
		var sending sync.WaitGroup
		defer sending.Wait()
		defer stop.Store(true)
		sending.Go(func() {
			for !stop.Load() && !t.Failed() {
				want(t, "DSCP", w.dscp(v4(1)), largeDSCP)
			}
		})
		for _, next := range []struct {
			layout   string
			maxPairs int
			keeps    bool
		}{{"", 0, true}, {"", 8, true}, {"x", 8, false}, {"x", 8, true}} {
			old, small := port.programID, countersOf(t, port).SmallBytes
			d.Close()
			options.layout, c.MaxPairs = next.layout, next.maxPairs
			d = open(t, options)
			port = w.attach(d, "vm", c)
			if !next.keeps {
				small = 0
			}
			want(t, "small bytes so far", countersOf(t, port).SmallBytes, small)
			awaitFreed(t, old)
		}
	})
}

func awaitFreed(t *testing.T, id ebpf.ProgramID) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		program, err := ebpf.NewProgramFromID(id)
		if errors.Is(err, os.ErrNotExist) {
			return
		}
		check(t, err)
		program.Close()
	}
	t.Fatalf("program %d is still in the kernel", id)
}

func TestDetachLeavesNoTrace(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		for _, theirs := range []string{"", "ingress", "clsact"} {
			if theirs != "" {
				w.tc("qdisc add dev guest " + theirs)
			}
			shown := func() string { return w.tc("qdisc show dev guest") + w.tc("filter show dev guest ingress") }
			before, first := shown(), open(t, options)
			id := w.attach(first, "vm", frozen()).programID
			first.Close()
			want(t, "DSCP", w.dscp(v4(1)), smallDSCP)

			second := open(t, options)
			check(t, second.Detach(w.ifindex))
			want(t, "DSCP after Detach", w.dscp(v4(1)), guestDSCP)
			want(t, "qdiscs and filters", shown(), before)
			want(t, "attached", attachedIn(t, second), "[]")
			awaitFreed(t, id)
			if theirs != "" {
				w.tc("qdisc del dev guest " + theirs)
			}
		}
	})
}

func TestAnInterfaceThatIsGone(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		d := open(t, options)
		port := w.attach(d, "vm", frozen())
		check(t, netlink.LinkDel(device(w.ifindex)))
		want(t, "attached", isAttached(t, port), false)
		check(t, d.Detach(w.ifindex))
		awaitFreed(t, port.programID)
		if _, err := d.Attach(w.ifindex, "vm", frozen()); !errors.Is(err, ErrGone) {
			t.Errorf("attaching gave %v", err)
		}
	})
}

func TestNamespacesDoNotSeeEachOther(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		port := w.attach(open(t, options), "vm", frozen())
		w.drain(v4(1))
		t.Run("another", func(t *testing.T) {
			other, d := newWire(t), open(t, options)
			want(t, "ifindex", other.ifindex, w.ifindex)
			want(t, "attached", attachedIn(t, d), "[]")
			other.attach(d, "vm", frozen())
			want(t, "small bytes", other.drain(v4(1)), burst)
			check(t, d.Detach(other.ifindex))
		})
		want(t, "attached", isAttached(t, port), true)
		want(t, "DSCP", w.dscp(v4(1)), largeDSCP)
	})
}

func TestAnotherProgramRunsAfterOursAndStays(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		const shot = 2
		// It drops what is small, and ends the chain.
		other, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "other", Type: ebpf.SchedCLS, Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, 32, asm.Word), asm.Mov.Imm(asm.R0, 0), asm.JNE.Imm(asm.R2, smallPriority, "end"),
			asm.Mov.Imm(asm.R0, shot), asm.Return().WithSymbol("end"),
		}})
		check(t, err)
		defer other.Close()
		d := open(t, options)
		if d.preferred == (tcx{}) {
			check(t, link.RawAttachProgram(link.RawAttachProgramOptions{Target: w.ifindex, Program: other, Attach: ebpf.AttachTCXIngress}))
		} else {
			w.tc("qdisc add dev guest clsact")
			filter := filterOn(w.ifindex)
			filter.Handle, filter.Fd, filter.DirectAction = 1, other.FD(), true
			check(t, netlink.FilterAdd(filter))
		}
		w.attach(d, "vm", frozen())
		want(t, "DSCP", w.dscp(v4(1)), lost)
		check(t, d.Detach(w.ifindex))
		want(t, "DSCP after Detach", w.dscp(v4(1)), guestDSCP)
		w.attach(d, "vm", frozen())
		want(t, "DSCP when attached again", w.dscp(v4(1)), lost)
	})
}

func TestADeletedQdiscShowsAndCostsNoBucket(t *testing.T) {
	w, d := newWire(t), open(t, Options{ForceClsBPF: true})
	port := w.attach(d, "vm", frozen())
	w.drain(v4(1))
	w.tc("qdisc del dev guest ingress")
	want(t, "attached", isAttached(t, port), false)
	w.attach(d, "vm", frozen())
	want(t, "attached again", isAttached(t, port), true)
	want(t, "DSCP", w.dscp(v4(1)), largeDSCP)

	t.Log("someone else starts to use the qdisc that we made")
	check(t, netlink.FilterAdd(&netlink.U32{ClassId: 1, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: w.ifindex, Parent: netlink.MakeHandle(0xffff, 0), Priority: 49, Protocol: unix.ETH_P_ALL,
	}}))
	check(t, d.Detach(w.ifindex))
	if shown := w.tc("filter show dev guest ingress"); !strings.Contains(shown, "u32") || strings.Contains(shown, "bpf") {
		t.Errorf("want only their filter:\n%s", shown)
	}
}

// policersGoOnWorking needs a kernel that has a policer. It makes one as Open vSwitch and libvirt do.
func policersGoOnWorking(t *testing.T) {
	eachHook(t, func(t *testing.T, w wire, options Options) {
		c := frozen()
		c.Limits.Pin = policy.Small
		d := open(t, options)
		w.attach(d, "vm", c)
		if d.preferred == (tcx{}) {
			w.tc("qdisc add dev guest ingress")
		}
		for _, filter := range []string{"prio 49 basic", "u32 match u32 0 0"} {
			w.tc("qdisc del dev guest ingress")
			w.tc("qdisc add dev guest ingress")
			w.tc("filter add dev guest parent ffff: protocol ip " + filter + " police rate 800bit burst 5500 mtu 64kb drop")
			w.attach(d, "vm", c)
			passed := w.drain(v4(1))
			check(t, d.Detach(w.ifindex))
			if passed < 5000 || passed > 10_000 || !strings.Contains(w.tc("filter show dev guest ingress"), "police") {
				t.Errorf("%s: %d small bytes of 20,000 passed, or the policer is gone", filter, passed)
			}
		}
	})
}

func TestBadInputChangesNothing(t *testing.T) {
	g := newGuest(t, standard())
	before := g.settings
	for cause, spoil := range map[string]func(*Config){
		"pairs":    func(c *Config) { c.MaxPairs = MostPairs + 1 },
		"DSCP":     func(c *Config) { c.LargeDSCP = 64 },
		"rate":     func(c *Config) { c.Limits.SourceRate = 0 },
		"burst":    func(c *Config) { c.Limits.Burst = -1 },
		"re-check": func(c *Config) { c.Limits.Recheck = 0 },
		"class":    func(c *Config) { c.Limits.Pin = "medium" },
	} {
		c := standard()
		spoil(&c)
		if err := g.Configure(c); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("a bad %s gave %v", cause, err)
		}
	}
	want(t, "settings", g.settings, before)

	var crowd []netip.Addr
	for i := range MaxAliases + 2 {
		crowd = append(crowd, v4(i))
	}
	for _, group := range [][]netip.Addr{crowd, {v4(1), v4(2), {}}} {
		if err := g.Group([][]netip.Addr{group}); err == nil || len(g.aliases) > 0 {
			t.Errorf("a bad group of %d gave %v, and %d aliases", len(group), err, len(g.aliases))
		}
	}
	check(t, g.Group([][]netip.Addr{slices.Delete(crowd, 0, 1)}))
}
