package queues_test

import (
	"fmt"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

const owner queues.Owner = "test"

// uplink is eth0 of a fake switch.
type uplink struct {
	*fakeswitch.Host
	t      *testing.T
	client *ovsdb.Client
	id     ovsdb.UUID
}

func newUplink(t *testing.T) uplink {
	u := uplink{Host: fakeswitch.NewHost("hv1", 1, 1), t: t}
	var err error
	u.client, err = u.OpenDatabase(t.Context())
	u.check(err)
	t.Cleanup(u.client.Close)
	for id, port := range u.client.Snapshot().Ports {
		if port.Name == fakeswitch.Uplink {
			u.id = id
		}
	}
	return u
}

func (u uplink) check(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatal(err)
	}
}

// read first makes a round trip, so that it sees all that has happened.
func (u uplink) read() ovsdb.Database {
	u.check(u.client.Transact(u.t.Context()))
	return u.client.Snapshot()
}

// apply plans until there is nothing to do, and returns the uplink's QoS row. Nil wants no queues.
func (u uplink) apply(want *queues.Want) (ovsdb.UUID, ovsdb.QoS, ovsdb.Database) {
	u.t.Helper()
	wants := map[ovsdb.UUID]queues.Want{}
	if want != nil {
		wants[u.id] = *want
	}
	for range 3 {
		db := u.read()
		operations := owner.Plan(db, wants)
		if id := db.Ports[u.id].QoS.First(); len(operations) == 0 {
			return id, db.QoS[id], db
		}
		u.check(u.client.Transact(u.t.Context(), operations...))
	}
	u.t.Fatal("the rows do not settle in two steps")
	return "", ovsdb.QoS{}, ovsdb.Database{}
}

func TestNewRateIsTunedInPlace(t *testing.T) {
	u := newUplink(t)
	first, _, _ := u.apply(&queues.Want{Rate: policy.Mbit})
	for rate, want := range map[policy.Rate]string{
		100 * policy.Mbit: "100000000: small 99000000 at 0, large 1000000 at 1",
		10 * policy.Gbit:  "10000000000: small 9900000000 at 0, large 10000000000 at 1",
	} {
		id, qos, db := u.apply(&queues.Want{Rate: rate})
		small, large := db.Queues[qos.Queues[queues.Small]].OtherConfig, db.Queues[qos.Queues[queues.Large]].OtherConfig
		got := fmt.Sprintf("%s: small %s at %s, large %s at %s", qos.OtherConfig["max-rate"], small["min-rate"], small["priority"], large["min-rate"], large["priority"])
		if got != want || id != first || qos.Type != "linux-htb" {
			t.Errorf("row %s is %s, %s; want row %s with %s", id, qos.Type, got, first, want)
		}
	}
	if _, _, db := u.apply(nil); len(db.QoS)+len(db.Queues) > 0 {
		t.Errorf("%v and %v were left", db.QoS, db.Queues)
	}
}

func TestQdiscIsHandedOverOnlyOnceOursHasGone(t *testing.T) {
	u := newUplink(t)
	u.apply(&queues.Want{Rate: policy.Gbit})
	u.SetFaults(fakeswitch.Faults{Frozen: true})
	if id, qos, _ := u.apply(&queues.Want{}); id != "" {
		t.Errorf("the port has %+v before ovs-vswitchd has removed our qdisc", qos)
	}
	u.SetFaults(fakeswitch.Faults{})
	if _, qos, db := u.apply(&queues.Want{}); qos.Type != "linux-noop" || len(db.Queues) > 0 {
		t.Errorf("got %+v and %v", qos, db.Queues)
	}
}

func TestRowsOfOthersAreLeftAlone(t *testing.T) {
	u := newUplink(t)
	stale := owner.Plan(u.read(), map[ovsdb.UUID]queues.Want{u.id: {Rate: policy.Gbit}})
	u.check(u.Vsctl("create qos port eth0 qos type=linux-hfsc external_ids:smallfirst-owner=host"))
	if err := u.client.Transact(t.Context(), stale...); err == nil {
		t.Error("a plan replaced a row that came after it was made")
	}
	for _, want := range []*queues.Want{{Rate: policy.Gbit}, nil} {
		if _, qos, db := u.apply(want); qos.Type != "linux-hfsc" || len(db.QoS) != 1 || !owner.Foreign(db, u.id) {
			t.Errorf("got %v", db.QoS)
		}
	}
}

func TestQueueThatAnotherHasBorrowedStays(t *testing.T) {
	u := newUplink(t)
	_, ours, _ := u.apply(&queues.Want{Rate: policy.Gbit})
	u.check(u.client.Transact(t.Context(), ovsdb.Insert("QoS", "theirs", ovsdb.Row{"queues": ovsdb.Map[int64, ovsdb.UUID]{5: ours.Queues[queues.Small]}})))
	if id, _, db := u.apply(nil); id != "" || len(db.QoS) != 1 || len(db.Queues) != 1 {
		t.Errorf("got %v and %v", db.QoS, db.Queues)
	}
}
