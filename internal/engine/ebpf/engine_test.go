package ebpf_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/lab/fakedatapath"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

const revision = 7

var dbV4, dbV6, stranger = netip.MustParseAddr("192.0.2.5"), netip.MustParseAddr("2001:db8::5"), netip.MustParseAddr("192.0.2.9")

type fakeDirectory map[channel.Address]bool

func (d fakeDirectory) Watch(addresses ...channel.Address) {
	for _, a := range addresses {
		d[a] = true
	}
}

func (d fakeDirectory) Forget(addresses ...channel.Address) {
	for _, a := range addresses {
		delete(d, a)
	}
}

type rig struct {
	*ebpf.Engine
	t       *testing.T
	kernel  *fakedatapath.Kernel
	watched fakeDirectory
	now     time.Time
}

func start(t *testing.T, kernel *fakedatapath.Kernel) *rig {
	r := &rig{t: t, kernel: kernel, watched: fakeDirectory{}, now: time.Now()}
	r.Engine = ebpf.New(kernel.Open, r.watched, slog.New(slog.DiscardHandler))
	t.Cleanup(r.Close)
	return r
}

// planOf has the guests tap1, tap2 and so on, on the devices of those numbers.
func planOf(mode policy.Mode, guests int) *plan.Host {
	limits := policy.Thresholds{Mode: mode, SmallDSCP: 46, Rate: policy.Mbit}
	b := plan.Bridge{Name: "br0"}
	for i := range uint32(guests) {
		b.Guests = append(b.Guests, plan.Guest{Name: fmt.Sprint("tap", i+1), Number: i + 1, VM: "web", Tenant: "acme", Limits: limits})
	}
	return &plan.Host{Revision: revision, Name: "hv1", Limits: limits, Bridges: []plan.Bridge{b}}
}

func (r *rig) apply(host *plan.Host) { r.Apply(host, 256, func(int) bool { return false }) }

func (r *rig) tick() {
	r.now = r.now.Add(time.Second)
	r.Tick(r.now)
}

func (r *rig) send(ifindex int, to ...netip.Addr) {
	r.kernel.Send(ifindex, to...)
	r.now = r.now.Add(time.Second)
	r.FindDestinations(r.now)
}

func (r *rig) answerDB(at netip.Addr) {
	r.Resolve(map[channel.Address]plan.Destination{{Tenant: "acme", Addr: at}: {VM: "db", Addresses: []netip.Addr{dbV4, dbV6}}})
}

func (r *rig) is(state status.BridgeState, revision int64, codes ...string) {
	r.t.Helper()
	s := r.Status(r.now)
	var got []string
	for _, p := range s.Problems {
		got = append(got, p.Code)
	}
	if s.Bridges[0].State != state || s.Revision != revision || !slices.Equal(got, codes) {
		r.t.Fatalf("%s at revision %d with %v; want %s at %d with %v", s.Bridges[0].State, s.Revision, s.Problems, state, revision, codes)
	}
}

func (r *rig) want(what string, got, want any) {
	r.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestPortsFollowThePlanAndTheMode(t *testing.T) {
	r := start(t, fakedatapath.New())
	r.apply(planOf(policy.Enforce, 2))
	r.is(status.BridgeTagging, revision)
	r.want("the settings", r.kernel.Port(2).Config, datapath.Config{Enforce: true, SmallDSCP: 46, Limits: planOf(policy.Enforce, 0).Limits, MaxPairs: 256})
	r.send(2, stranger)

	r.apply(planOf(policy.Observe, 1))
	r.is(status.BridgeObserving, revision)
	r.want("the carriers", r.kernel.Carriers(), []int{1})
	r.want("enforcing", r.kernel.Port(1).Config.Enforce, false)
	r.want("the traffic, with that of the guest that left", r.Status(r.now).Traffic.SmallBytes, 100)
	r.want("the watched addresses", len(r.watched), 0)

	r.apply(planOf(policy.Off, 0))
	r.is(status.BridgeOff, revision)
	r.want("the carriers", r.kernel.Carriers(), []int{})
}

func TestNoRevisionIsConfirmedWhileAPortFails(t *testing.T) {
	r, full := start(t, fakedatapath.New()), map[int]error{2: syscall.ENOMEM}
	r.kernel.SetFaults(fakedatapath.Faults{Attach: full})
	r.apply(planOf(policy.Enforce, 3))
	r.is(status.BridgeFailing, 0, "ebpf_error")
	r.want("the carriers", r.kernel.Carriers(), []int{1, 3})

	r.kernel.SetFaults(fakedatapath.Faults{Detach: full})
	r.tick()
	r.is(status.BridgeTagging, revision)

	r.apply(planOf(policy.Off, 0))
	r.is(status.BridgeLeaving, 0, "ebpf_error")
	r.kernel.SetFaults(fakedatapath.Faults{})
	r.tick()
	r.is(status.BridgeOff, revision)
}

func TestAnOldKernelIsToldFromALackOfPrivilege(t *testing.T) {
	r := start(t, fakedatapath.New())
	r.kernel.SetFaults(fakedatapath.Faults{Open: &datapath.UnsupportedError{Lacks: "Linux 5.15", Err: syscall.EACCES}})
	r.apply(planOf(policy.Enforce, 1))
	r.is(status.BridgeRefused, 0, "old_kernel")
	r.want("removing from a kernel that cannot have it", ebpf.DetachAll(r.kernel.Open, nil), nil)

	r = start(t, r.kernel)
	r.kernel.SetFaults(fakedatapath.Faults{Open: &datapath.UnsupportedError{Lacks: "root", Err: syscall.EPERM}})
	r.apply(planOf(policy.Enforce, 1))
	r.is(status.BridgeFailing, 0, "ebpf_error")
	r.want("removing without privilege", errors.Is(ebpf.DetachAll(r.kernel.Open, nil), syscall.EPERM), true)
	r.kernel.SetFaults(fakedatapath.Faults{})
	r.tick()
	r.is(status.BridgeTagging, revision)
}

func TestARemovedProgramIsPutBackAndAFightIsReported(t *testing.T) {
	r, remove := start(t, fakedatapath.New()), func(p *fakedatapath.Port) { p.Attached = false }
	r.apply(planOf(policy.Enforce, 200))
	r.kernel.Change(200, remove)
	for range 7 {
		r.tick()
	}
	r.want("the carriers", len(r.kernel.Carriers()), 200)
	r.is(status.BridgeTagging, revision)
	for range 4 {
		r.kernel.Change(200, remove)
		r.Mend(r.now, []int{200})
		r.want("attached", r.kernel.Port(200).Attached, true)
	}
	r.is(status.BridgeTagging, revision, "fight")
	r.now = r.now.Add(time.Minute)
	r.is(status.BridgeTagging, revision)
}

func TestAVMsAddressesShareABucketWhileTheyAreInUse(t *testing.T) {
	r := start(t, fakedatapath.New())
	r.apply(planOf(policy.Enforce, 2))
	r.send(1, dbV6, stranger)
	r.answerDB(dbV6)
	grouped := [][]netip.Addr{{dbV4, dbV6}}
	r.want("the groups", r.kernel.Port(1).Groups, grouped)
	r.want("a silent neighbour's groups", len(r.kernel.Port(2).Groups), 0)
	pairs := r.Pairs()
	r.want("the pairs", []any{len(pairs), pairs[0].Destination, pairs[1].Destination, pairs[1].Source, pairs[1].Class}, []any{2, stranger, "db", "web", "small"})

	// The program now lists the pair under the group's first address, of which nobody has spoken.
	r.kernel.Change(1, func(p *fakedatapath.Port) { p.Pairs = []datapath.Pair{{Address: dbV4, Large: true}} })
	r.tick()
	r.want("the groups", r.kernel.Port(1).Groups, grouped)
	r.want("the watched addresses", r.watched, fakeDirectory{{Tenant: "acme", Addr: dbV4}: true})
	r.want("the large pairs", r.Status(r.now).Bridges[0].LargePairs, 1)

	moved := planOf(policy.Enforce, 1)
	moved.Bridges[0].Guests[0].Tenant = "rival"
	r.apply(moved)
	r.want("the watched addresses", r.Addresses(), []channel.Address{{Tenant: "rival", Addr: dbV4}})
	r.Resolve(map[channel.Address]plan.Destination{{Tenant: "rival", Addr: dbV4}: {}})
	r.want("the groups of a tenant that does not know the VM", len(r.kernel.Port(1).Groups), 0)
}

func TestARestartKeepsGroupsUntilTheControllerHasAnswered(t *testing.T) {
	r := start(t, fakedatapath.New())
	r.apply(planOf(policy.Enforce, 1))
	r.send(1, dbV4, stranger)
	r.answerDB(dbV4)

	r = start(t, r.kernel)
	r.apply(planOf(policy.Enforce, 2))
	r.want("the new guest, before the old is adopted", r.kernel.Carriers(), []int{1, 2})
	r.want("a status that lacks the old guest's counters", r.Status(r.now) != nil, false)
	<-r.Adoptions()
	r.Adopt()
	r.want("the traffic", r.Status(r.now).Traffic.SmallPackets, 2)
	r.FindDestinations(r.now)
	r.Resolve(map[channel.Address]plan.Destination{{Tenant: "acme", Addr: stranger}: {}})
	r.tick()
	r.want("the groups", len(r.kernel.Port(1).Groups), 1)
	r.Resolve(map[channel.Address]plan.Destination{{Tenant: "acme", Addr: dbV4}: {}})
	r.want("the groups, now that the VM has left the inventory", len(r.kernel.Port(1).Groups), 0)
}

func TestProgramsOfAnEarlierProcessGoUnlessSpared(t *testing.T) {
	r := start(t, fakedatapath.New())
	r.apply(planOf(policy.Enforce, 3))
	r = start(t, r.kernel)
	spare := func(ifindex int) bool { return ifindex == 2 }
	r.Apply(planOf(policy.Enforce, 0), 256, spare)
	r.want("the carriers", r.kernel.Carriers(), []int{2})
	r.Apply(planOf(policy.Off, 0), 256, spare)
	r.want("the carriers", r.kernel.Carriers(), []int{})
}

func TestGuestsCannotMakeUsReadWithoutBound(t *testing.T) {
	const guests, seconds = 200, 20
	r := start(t, fakedatapath.New())
	r.apply(planOf(policy.Enforce, guests))
	reads := func() (total, fewest int) {
		fewest = 1 << 30
		for i := range guests {
			n := r.kernel.Port(i + 1).Reads
			total, fewest = total+n, min(fewest, n)
		}
		return total, fewest
	}
	r.tick()
	total, _ := reads()
	r.want("reads of silent guests", total, 0)

	addr := stranger
	for step := range 10 * seconds {
		addr, r.now = addr.Next(), r.now.Add(100*time.Millisecond)
		for i := range guests {
			r.kernel.Change(i+1, func(p *fakedatapath.Port) { p.Pairs = nil })
			r.kernel.Send(i+1, addr)
		}
		if r.FindDestinations(r.now); step%10 == 0 {
			r.Tick(r.now)
		}
	}
	if total, fewest := reads(); total > 1000+60*seconds || fewest < 5 {
		t.Errorf("40,000 new pairs caused %d reads, and one guest got %d", total, fewest)
	}
}
