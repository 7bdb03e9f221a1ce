package plan_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// host has br0 with tap1, tap2 and a 10 Gbit/s eth0, until commands change that.
type host struct {
	*fakeswitch.Host
	t *testing.T
}

func newHost(t *testing.T, commands string) host {
	h := host{fakeswitch.NewHost("hv1", 1, 2), t}
	if commands != "" {
		h.do(commands)
	}
	return h
}

func (h host) do(commands string) {
	h.t.Helper()
	for command := range strings.SplitSeq(commands, " && ") {
		if err := h.Vsctl(command); err != nil {
			h.t.Fatal(err)
		}
	}
}

func (h host) plan(intent *policy.Intent) *plan.Host {
	h.t.Helper()
	client, err := h.OpenDatabase(h.t.Context())
	if err != nil {
		h.t.Fatal(err)
	}
	defer client.Close()
	db := client.Snapshot()
	return plan.Make(intent, plan.Facts{Host: enrolment.Read(db), MaxQueueRate: queues.MaxRate(db)})
}

func intentWith(overrides ...policy.Override) *policy.Intent {
	return policy.NewIntent(7, policy.Default(), overrides, nil)
}

func problemsOf(p *plan.Host) []status.HostProblem {
	problems := slices.Clone(p.Problems)
	for _, b := range p.Bridges {
		problems = append(problems, b.Problems...)
	}
	return problems
}

func TestRemediesEndTheProblemsOfPorts(t *testing.T) {
	const secondBridge = "del-port br0 eth0 -- add-br br1 -- add-port br1 eth1 -- set interface eth1 link_speed=1000000000 -- "
	for _, c := range []struct{ code, cause string }{
		{"no_bridge", "remove bridge br0 external_ids smallfirst"},
		{"bad_setting", "set bridge br0 external_ids:smallfirst=ture"},
		{"bad_setting", "set interface eth0 external_ids:smallfirst-role=uplnk"},
		{"bad_setting", "set interface tap1 type=patch external_ids:smallfirst-role=guest"},
		{"unmarked_nic", "remove interface eth0 external_ids smallfirst-role"},
		{"no_uplink", "remove interface eth0 external_ids smallfirst-role"},
		{"no_uplink", secondBridge + "set interface tap1 type=patch"},
		{"ignored_vm", "set interface tap1 type=internal external_ids:vm-id=web"},
		{"tunnel_tag", "set interface tap1 type=vxlan options:remote_ip=flow"},
		{"no_queues", "set interface tap1 type=internal external_ids:smallfirst-role=uplink"},
		{"no_queues", "create qos port eth0 qos type=linux-htb"},
		{"no_queues", "set interface eth0 link_speed=0"},
		{"no_queues", "set interface eth0 external_ids:smallfirst-link-rate=fast"},
	} {
		t.Run(c.cause, func(t *testing.T) {
			h := newHost(t, c.cause)
			problems := problemsOf(h.plan(intentWith()))
			i := slices.IndexFunc(problems, func(p status.HostProblem) bool { return p.Code == c.code })
			if i < 0 {
				t.Fatalf("there is no %s among %v", c.code, problems)
			}
			h.do(strings.Replace(problems[i].Remedy, "RATE", "1Gbit", 1))
			if left := problemsOf(h.plan(intentWith())); len(left) > 0 {
				t.Errorf("%s left %v", problems[i].Remedy, left)
			}
		})
	}
}

func TestUplinkGetsQueuesOnlyWhereTheyAreSafe(t *testing.T) {
	onHost := func(o policy.Override) *policy.Intent {
		o.Name, o.Hosts = "o", []string{"hv1"}
		return intentWith(o)
	}
	const fast = "set interface eth0 link_speed=100000000000"
	bond := func(second string) string {
		return "create interface port eth0 interfaces name=eth1 " + second
	}
	for name, c := range map[string]struct {
		commands   string
		intent     *policy.Intent
		queueing   plan.Queueing
		rate       policy.Rate
		smallQueue uint32
		problem    string
	}{
		"usual":                {"", intentWith(), plan.TwoClasses, 10 * policy.Gbit, queues.Small, ""},
		"observing":            {"", onHost(policy.Override{Mode: policy.Observe}), plan.Untouched, 10 * policy.Gbit, 0, ""},
		"declined":             {"set port eth0 external_ids:smallfirst-queues=false", intentWith(), plan.Untouched, 10 * policy.Gbit, 0, "no_queues"},
		"too fast":             {fast, intentWith(), plan.Untouched, 100 * policy.Gbit, 0, "no_queues"},
		"left to the helper":   {fast, onHost(policy.Override{UplinkQueues: new(false)}), plan.LeftToHelper, 100 * policy.Gbit, 0, ""},
		"stated rate":          {"set port eth0 external_ids:smallfirst-link-rate=1Gbit", intentWith(), plan.TwoClasses, policy.Gbit, queues.Small, ""},
		"bond":                 {bond("link_speed=25000000000"), intentWith(), plan.TwoClasses, 25 * policy.Gbit, queues.Small, ""},
		"bond, speed unknown":  {bond("link_state=up"), intentWith(), plan.Untouched, 0, 0, "no_queues"},
		"bond, a member down":  {bond("link_state=down"), intentWith(), plan.TwoClasses, 10 * policy.Gbit, queues.Small, ""},
		"queue number is used": {"create qos port tap1 qos type=linux-htb -- create queue qos . queues:1", intentWith(), plan.TwoClasses, 10 * policy.Gbit, 0, "queue_number"},
		"down, with our queues": {
			"set interface eth0 link_speed=0 -- create qos port eth0 qos external_ids:smallfirst-owner=host other_config:max-rate=1000000000",
			intentWith(), plan.TwoClasses, policy.Gbit, queues.Small, "",
		},
	} {
		t.Run(name, func(t *testing.T) {
			p, codes := newHost(t, c.commands).plan(c.intent), ""
			for _, problem := range problemsOf(p) {
				codes += problem.Code
			}
			if u := p.Bridges[0].Uplinks[0]; u.Queueing != c.queueing || u.Rate != c.rate || p.SmallQueue != c.smallQueue || codes != c.problem {
				t.Errorf("got %+v, small queue %d and %v", u, p.SmallQueue, problemsOf(p))
			}
		})
	}
}

func TestGuestsGetTheirVMsThresholdsAsAShareOfTheSlowestUplink(t *testing.T) {
	h := newHost(t, "add-port br0 eth1 -- set interface eth1 link_speed=1000000000 external_ids:smallfirst-role=uplink -- set interface tap2 external_ids:vm-id=db")
	intent := intentWith(policy.Override{Name: "gold", Tenants: []string{"acme"}, Limits: policy.Limits{RatePercent: 5}}).
		WithVMs(8, []policy.VM{{ID: "db", Tenant: "acme"}}, nil)
	p := h.plan(intent)
	var got []string
	for _, g := range p.Bridges[0].Guests {
		got = append(got, fmt.Sprintf("%s %d %x %s/%s %d", g.Name, g.Number, g.MAC, g.Tenant, g.VM, g.Limits.Rate/policy.Mbit))
	}
	if want := []string{"tap1 1 020000000001 /tap1 10", "tap2 2 020000000002 acme/db 50"}; !slices.Equal(got, want) || p.Revision != 8 {
		t.Errorf("revision %d has %q, not %q", p.Revision, got, want)
	}
}

func TestEveryPortIsListedWithItsReasonEvenWhileOff(t *testing.T) {
	h := newHost(t, "add-port br0 vnet0 -- add-port br0 mgmt -- set interface mgmt type=internal")
	h.SetFaults(fakeswitch.Faults{PatchError: "no peer"})
	h.do("add-port br0 link -- set interface link type=patch")
	b := h.plan(intentWith(policy.Override{Name: "o", Hosts: []string{"hv1"}, Mode: policy.Off})).Bridges[0]
	want := map[string]string{
		"br0": "ignore: it is the bridge's own", "eth0": "uplink: it is marked smallfirst-role=uplink",
		"link": "ignore: it is not part of the switch (no peer); it is a patch port", "mgmt": "ignore: it is an internal port",
		"tap1": "guest: the hypervisor", "tap2": "guest: the hypervisor", "vnet0": "guest: it has no role",
	}
	for _, port := range b.Ports {
		if got := port.Role + ": " + port.Reason; !strings.HasPrefix(got, want[port.Name]) {
			t.Errorf("%s is %s", port.Name, got)
		}
	}
	if len(b.Ports) != len(want) || len(b.Guests)+len(b.Uplinks) > 0 {
		t.Errorf("got %+v", b)
	}
}

func TestPlanSurvivesJSON(t *testing.T) {
	h := newHost(t, "add-port br0 eth1 -- add-br br1 -- set bridge br1 external_ids:smallfirst=maybe -- set interface tap1 external_ids:vm-id=db")
	sent := h.plan(intentWith(
		policy.Override{Name: "share", Hosts: []string{"hv1"}, Limits: policy.Limits{RatePercent: 12.345678}},
		policy.Override{Name: "pin", VMs: []string{"db"}, Pin: policy.Small},
	).WithVMs(8, []policy.VM{{ID: "db", Tenant: "acme"}}, nil))
	if b := sent.Bridges[0]; len(sent.Problems) == 0 || len(b.Problems) == 0 || len(b.Guests) == 0 || len(b.Uplinks) == 0 {
		t.Fatalf("the plan does not have some of everything: %+v", sent)
	}
	wire, err := json.Marshal(sent)
	if err != nil {
		t.Fatal(err)
	}
	var received *plan.Host
	if err := json.Unmarshal(wire, &received); err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(sent, received); diff != "" {
		t.Error(diff)
	}
}

func TestTenantReachesItsOwnVMAtASharedAddress(t *testing.T) {
	shared, public := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("203.0.113.1")
	resolve := plan.ResolverOf(intentWith().WithVMs(8, []policy.VM{
		{ID: "a", Tenant: "acme", Addresses: []netip.Addr{shared, public}}, {ID: "b", Tenant: "bolt", Addresses: []netip.Addr{shared}},
	}, nil))
	for want, got := range map[string]plan.Destination{
		"{a [10.0.0.1 203.0.113.1]}": resolve("acme", public), "{a [203.0.113.1]}": resolve("bolt", public),
		"{b [10.0.0.1]}": resolve("bolt", shared), "{ []}": resolve("other", shared),
	} {
		if fmt.Sprint(got) != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}
