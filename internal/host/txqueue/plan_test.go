package txqueue

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/policy"
)

const atRoot = netlink.HANDLE_ROOT

// nic is a 1 Gbit/s device with the kernel's default queue.
func nic(name string) device {
	return device{
		name: name, speed: policy.Gbit, frame: 1522, transmitQueues: 1,
		have: queues{root: qdisc{Kind: "pfifo_fast", Parent: atRoot}}, hasFilters: func(uint32) bool { return false },
	}
}

func withControllersQueues(d *device) {
	d.have = queues{qdisc{Kind: "htb", Handle: switchRoot, Parent: atRoot}, htbClasses{
		switchRoot | parentMinor: {Ceil: 100e6 / 8}, switchRoot | largeMinor: {}, switchRoot | smallMinor: {},
	}}
}

// describe gives the wanted value of a setting, or in brackets why there is none.
func describe(s setting.Setting) string {
	switch {
	case s.Err != nil:
		s.Want = "failed: " + s.Err.Error()
	case s.Write == nil:
		s.Want = "[" + s.Reason + "]"
	}
	return fmt.Sprintf("%s %s: %s", s.Target, s.Name, s.Want)
}

func TestPlanFollowsTheOwnerAndTheDevice(t *testing.T) {
	const (
		ownRoot = "eth0 root queue: htb for 1 Gbit/s, DSCP 46 first (2 x tbf split-at 1522 625 KB)"
		limit   = "eth0 byte limit of tx-0: 37500"
		waiting = "eth0 root queue: [Open vSwitch owns it"
	)
	rootIs := func(q qdisc, filtered bool) func(*device) {
		return func(d *device) { d.have.root, d.hasFilters = q, func(uint32) bool { return filtered } }
	}
	bond := func(members ...string) func(*device) { return func(d *device) { d.bond, d.members = true, members } }
	unchanged := func(*device) {}
	for name, c := range map[string]struct {
		uplink Uplink
		change func(*device)
		want   []string
	}{
		"outside Open vSwitch": {Uplink{}, unchanged, []string{ownRoot, limit}},
		"linux-noop":           {Uplink{Owner: OwnerHelper}, func(d *device) { d.onKernelDatapath = true }, []string{ownRoot, limit}},
		"no QoS row":           {Uplink{Owner: OwnerSwitch}, unchanged, []string{waiting, limit}},
		"an unseen switch":     {Uplink{}, func(d *device) { d.onKernelDatapath = true }, []string{waiting, limit}},
		"another's QoS row":    {Uplink{Owner: OwnerOther}, withControllersQueues, []string{"eth0 root queue: [the port has someone else's", limit}},
		"the controller's queues": {Uplink{Owner: OwnerSwitch}, func(d *device) { withControllersQueues(d); d.onKernelDatapath = true }, []string{
			"eth0 filter: DSCP 46 to class 1:2", "eth0 small queue: tbf split-at 1522 140 KB", "eth0 large queue: tbf split-at 1522 140 KB", limit,
		}},
		"the same in userspace": {Uplink{Owner: OwnerSwitch}, withControllersQueues, []string{
			"eth0 filter", "eth0 small queue: tbf split-at 1522 96 KB", "eth0 large queue: tbf split-at 1522 96 KB", limit,
		}},
		"a plain queue":     {Uplink{}, rootIs(qdisc{Kind: "pfifo", Handle: 5 << 16}, false), []string{ownRoot, limit}},
		"one with filters":  {Uplink{}, rootIs(qdisc{Kind: "fq_codel", Handle: 5 << 16}, true), []string{"eth0 root queue: [someone else set up this fq_codel", limit}},
		"a shaper under mq": {Uplink{}, rootIs(qdisc{Kind: "mq", Handle: 5 << 16, Children: []qdisc{{Kind: "tbf", Handle: 6 << 16}}}, false), []string{"eth0 root queue: [someone else", limit}},
		"our own root":      {Uplink{}, rootIs(qdisc{Kind: "htb", Handle: handleHTB}, true), []string{ownRoot, limit}},
		"two queues": {Uplink{}, func(d *device) { d.transmitQueues = 2 }, []string{
			"eth0 root queue: mq (2 x htb for 1 Gbit/s, DSCP 46 first (", limit, "eth0 byte limit of tx-1: 37500",
		}},
		"a bottleneck further on": {Uplink{Rate: 100 * policy.Mbit}, func(d *device) { d.transmitQueues = 2 }, []string{
			"eth0 root queue: htb shaped to 100 Mbit/s, DSCP 46 first (", limit, "eth0 byte limit of tx-1: 37500",
		}},
		"unknown speed": {Uplink{}, func(d *device) { d.speed = 0 }, []string{
			"eth0 root queue: htb for 100 Gbit/s, DSCP 46 first (2 x bfifo 16 MB)", "eth0 byte limit of tx-0: [" + unknownSpeed,
		}},
		"a slow link":    {Uplink{}, func(d *device) { d.speed = 10 * policy.Mbit }, []string{"eth0 root queue: htb for 10 Mbit/s", "eth0 byte limit of tx-0: 3044"}},
		"no byte limits": {Uplink{}, func(d *device) { d.byteLimitErr = setting.ErrGone }, []string{ownRoot, "eth0 byte limit: [the driver has no"}},
		"a bond": {Uplink{}, bond("eth1", "gone"), []string{
			"eth1 root queue: htb for 1 Gbit/s", "eth1 byte limit of tx-0: 37500", "gone queue: failed: no such interface",
		}},
		"an empty shaped bond": {Uplink{Rate: policy.Mbit}, bond(), []string{"eth0 root queue: htb shaped to 1 Mbit/s", "eth0 members: [the bond has none"}},
	} {
		fakeInspect := func(name string) (device, error) {
			d := nic(name)
			switch name {
			case "gone":
				return d, errors.New("no such interface")
			case "eth0":
				c.change(&d)
			}
			return d, nil
		}
		c.uplink.Name = "eth0"
		planner := Planner{SegmentAuto, &kernel{htb: true, tbf: true}}
		var got []string
		for _, s := range planner.plan(c.uplink, 46, fakeInspect) {
			got = append(got, describe(s))
		}
		if !slices.EqualFunc(got, c.want, strings.HasPrefix) {
			t.Errorf("%s:\n got %q\nwant %q", name, got, c.want)
		}
	}
}

func TestOnlyPlausibleLinkRatesAreTaken(t *testing.T) {
	for rate, ok := range map[policy.Rate]bool{99 * policy.Kbit: false, 100 * policy.Kbit: true, 1600 * policy.Gbit: true, 1601 * policy.Gbit: false} {
		if err := CheckRate(rate); (err == nil) != ok {
			t.Errorf("%v: %v", rate, err)
		}
	}
}
