//go:build integration

// Package ebpf tests what is particular to the eBPF engine: its agent's life, its place in
// a fleet, and the clouds that it is for. The tests in integration/wire judge its tags.
package ebpf

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"go.etcd.io/etcd/server/v3/etcdmain"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/ovn"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/internal/lab/vm"
	"github.com/smallfirst/smallfirst/internal/status"
)

const (
	small, large = scene.Small, scene.Large
	// own is a guest's own DSCP. On the wire it marks a packet that was not classified.
	own = 10
)

// TestMain also lets the test binary run as etcd, and as a real guest's workload.
func TestMain(m *testing.M) {
	switch {
	case len(os.Args) > 1 && os.Args[1] == "etcd":
		os.Args = os.Args[1:]
		etcdmain.Main(os.Args)
	case len(os.Args) > 1 && os.Args[1] == "guest":
		exitOn(guestMain(os.Args[2:]))
	default:
		exitOn(os.Setenv(scene.EngineVariable, status.EngineEBPF))
		os.Exit(m.Run())
	}
}

func exitOn(err error) {
	if err != nil {
		_, _ = os.Stderr.WriteString(err.Error() + "\n")
		os.Exit(1)
	}
}

// TestKernelDatapath holds all that needs Debian's kernels, so that each boots once.
func TestKernelDatapath(t *testing.T) {
	if vm.Inside() {
		t.Run("OVN", testOVN)
		t.Run("Neutron", testNeutron)
		t.Run("Takeover", testTakeoverFromOpenFlow)
		t.Run("Bond", testBondedUplink)
		return
	}
	if _, err := ovn.Unpack(t.Context()); err != nil {
		t.Fatal(err)
	}
	t.Run("tcx", func(t *testing.T) { scene.Emulate(t, vm.Linux612, "-test.run=^TestKernelDatapath$") })
	t.Run("cls_bpf", func(t *testing.T) { scene.Emulate(t, vm.Linux61, "-test.run=^TestKernelDatapath$/Neutron") })
}

func agent(s *scene.Scene) *lab.Agent { return s.Engine.(*scene.EBPF).Agent }

// quiet is so slow that no pause of a loaded machine can bunch it into a burst.
func quiet() lab.Traffic { return lab.Traffic{Size: 8, Interval: 10 * time.Millisecond, DSCP: own} }

// awaitMore waits until a stream has delivered some more.
func awaitMore(s *scene.Scene, stream *lab.Stream) {
	before := stream.SoFar().Received
	s.Eventually("more of the stream arrives", func() error {
		if stream.SoFar().Received < before+10 {
			return errors.New("too little has")
		}
		return nil
	})
}

// assertClassifies checks both tags on a pair that is new, without asking any controller.
func assertClassifies(s *scene.Scene, from *lab.Guest, small uint8) {
	s.T.Helper()
	fresh := netip.AddrFrom4([4]byte{198, 51, 100, byte(s.Next("fresh address"))})
	s.Far.Claim(netip.PrefixFrom(fresh, 32))
	send := func(traffic lab.Traffic) lab.Packets {
		traffic.Address, traffic.DSCP = fresh, own
		labtest.Delivered(s.T, from.Send(s.Far, traffic))
		return s.Sent(from).Where(func(p lab.Packet) bool { return p.Destination == fresh })
	}
	labtest.Tagged(s.T, send(s.Few(lab.UDP, false)), small)
	bulk := send(s.Bulk(lab.UDP, 200))
	smalls, larges := bulk.Tagged(small), bulk.Tagged(large)
	if leak := scene.Lead(smalls, s.Rate) / scene.Burst; leak > scene.EBPFLeak || len(larges) == 0 || len(smalls)+len(larges) != len(bulk) {
		s.T.Errorf("of %d bulk packets %d are large, and %d small ones ran %.2f bursts ahead", len(bulk), len(larges), len(smalls), leak)
	}
}

// awaitTag waits until a guest's quiet packets have some DSCP, and returns how long that took.
func awaitTag(s *scene.Scene, from *lab.Guest, dscp uint8) time.Duration {
	return s.Eventually("the tag of "+from.Port, func() error {
		s.Wire.Take()
		from.Send(s.Far, lab.Traffic{Count: 1, DSCP: own, Linger: time.Second})
		return scene.Count(s.Sent(from).Tagged(dscp), 1)
	})
}

// awaitGuests waits until the status lists these ports as guests, and no others.
func awaitGuests(s *scene.Scene, ports ...string) {
	slices.Sort(ports)
	s.AwaitHost("the guests are as expected", func(h api.Host) bool {
		var listed []string
		for _, bridge := range h.Bridges {
			for _, guest := range bridge.Guests {
				listed = append(listed, guest.Port)
			}
		}
		return slices.Equal(slices.Sorted(slices.Values(listed)), ports)
	})
}

func awaitNoProblem(s *scene.Scene) {
	s.AwaitHost("no problem is left", func(h api.Host) bool { return len(h.Problems) == 0 })
}
