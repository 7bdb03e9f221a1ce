package vswitch

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/zones"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

type ids = ovsdb.Strings

// database builds rows whose ids are their names.
type database struct{ ovsdb.Database }

func newDatabase(root ids) database {
	return database{ovsdb.Database{
		Switches: map[ovsdb.UUID]ovsdb.Switch{"root": {ExternalIDs: root}},
		Bridges:  map[ovsdb.UUID]ovsdb.Bridge{}, Ports: map[ovsdb.UUID]ovsdb.Port{},
		Interfaces: map[ovsdb.UUID]ovsdb.Interface{}, QoS: map[ovsdb.UUID]ovsdb.QoS{},
	}}
}

func (db database) bridge(name, datapath string, externalIDs ids, ports ...ovsdb.UUID) {
	db.Bridges[ovsdb.UUID(name)] = ovsdb.Bridge{Name: name, DatapathType: datapath, ExternalIDs: externalIDs, Ports: ports}
}

func (db database) port(name, kind string, externalIDs ids, qos ...ovsdb.QoS) ovsdb.UUID {
	id := ovsdb.UUID(name)
	db.Interfaces[id] = ovsdb.Interface{Name: name, Type: kind, ExternalIDs: externalIDs}
	port := ovsdb.Port{Name: name, Interfaces: []ovsdb.UUID{id}, ExternalIDs: externalIDs}
	for _, row := range qos {
		db.QoS[id], port.QoS = row, []ovsdb.UUID{id}
	}
	db.Ports[id] = port
	return id
}

func enrolledAs(value string) ids {
	return ids{"smallfirst": value, "smallfirst-zones": "100-199", "smallfirst-zone-limit": "65536"}
}

func uplinkRole() ids { return ids{"smallfirst-role": "uplink"} }

func wantEqual(t *testing.T, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestEverySpellingOfEnrolment(t *testing.T) {
	for _, c := range []struct {
		values            []string
		enrolled, ignored bool
	}{
		{[]string{"true", "True", "TRUE", "tRuE", " true ", "t", "T", "1", "yes", "Yes", "YES", "on", "ON"}, true, false},
		{[]string{"false", "False", "f", "0", "no", "NO", "off"}, false, false},
		{[]string{"", "y", "enabled", "2"}, false, true},
	} {
		for _, value := range c.values {
			db := newDatabase(nil)
			db.bridge("br0", "", enrolledAs(value), db.port("eth0", "", uplinkRole()))
			v := newView(db.Database)
			if v.Kernel != c.enrolled || (len(v.Uplinks) == 1) != c.enrolled || (len(v.Zones) == 1) != c.enrolled || (len(v.Ignored) == 1) != c.ignored {
				t.Errorf("smallfirst=%q gives %+v", value, v)
			}
		}
	}
}

func TestRolesAreReadAsTheControllerReadsThem(t *testing.T) {
	db := newDatabase(nil)
	db.port("eth4", "", uplinkRole())
	db.port("eth5", "", nil)
	db.Ports["bond"] = ovsdb.Port{Name: "bond", Interfaces: []ovsdb.UUID{"eth4", "eth5"}}
	db.port("eth1", "", nil)
	db.Ports["eth1"] = ovsdb.Port{Name: "eth1", Interfaces: []ovsdb.UUID{"eth1"}, ExternalIDs: uplinkRole()}
	db.bridge("br0", "", enrolledAs("true"), "bond", "eth1",
		db.port("eth0", "system", ids{"smallfirst-role": " UpLink "}), db.port("eth2", "", ids{"smallfirst-role": "uplnk"}),
		db.port("eth3", "", ids{"smallfirst-role": "ignore"}), db.port("vm", "tap", nil), db.port("vxlan0", "vxlan", uplinkRole()))
	v := newView(db.Database)
	wantEqual(t, []string{"eth0", "eth1", "eth4", "eth5"}, v.Uplinks)
	wantEqual(t, []string{`port eth2 has smallfirst-role="uplnk"; set it to guest, uplink or ignore`}, v.Ignored)
}

func TestTheQoSRowSaysWhoOwnsTheRootQueue(t *testing.T) {
	db := newDatabase(nil)
	ours := enrolment.HostOwner.Mark()
	db.bridge("br0", "netdev", nil,
		db.port("bare", "", ids{"smallfirst-link-rate": "1Gbit"}), db.port("queued", "", nil, ovsdb.QoS{Type: "linux-htb", ExternalIDs: ours}),
		db.port("noop", "", nil, ovsdb.QoS{Type: "linux-noop"}), db.port("theirs", "", nil, ovsdb.QoS{Type: "linux-htb"}))
	wantEqual(t, View{Uplinks: []string{"queued"}, Ports: map[string]txqueue.Uplink{
		"bare":   {Name: "bare", Owner: txqueue.OwnerSwitch, Userspace: true, Rate: policy.Gbit},
		"queued": {Name: "queued", Owner: txqueue.OwnerSwitch, Userspace: true},
		"noop":   {Name: "noop", Owner: txqueue.OwnerHelper, Userspace: true},
		"theirs": {Name: "theirs", Owner: txqueue.OwnerOther, Userspace: true},
	}}, newView(db.Database))
}

func TestTheControllersMeterBridgeChangesNothing(t *testing.T) {
	db := newDatabase(ids{"smallfirst-small-dscp": "34", "smallfirst-large-dscp": "0"})
	db.bridge("br0", "netdev", enrolledAs("true"), db.port("eth0", "", uplinkRole()))
	want := View{
		Uplinks: []string{"eth0"}, Ports: map[string]txqueue.Uplink{"eth0": {Name: "eth0", Owner: txqueue.OwnerSwitch, Userspace: true}},
		Userspace: true, SmallDSCP: new(uint8(34)), LargeDSCP: new(uint8(0)),
		Zones: []zones.Limit{{Datapath: "netdev", First: 100, Last: 199, Entries: 65536}},
	}
	wantEqual(t, want, newView(db.Database))

	ours := enrolment.HostOwner.Mark()
	db.bridge("br0", "netdev", enrolledAs("true"), "eth0", db.port("to-meters", "patch", ours))
	for _, mark := range []ids{enrolment.HostOwner.MarkBridge(), ours} {
		db.bridge("meters", "", mark, db.port("meters", "internal", ours), db.port("from-br0", "patch", ours))
		wantEqual(t, want, newView(db.Database))
	}
}

func TestZoneLimitsCanBeDeclined(t *testing.T) {
	for value, limits := range map[string]int{"": 1, "true": 1, "yes": 1, "false": 0, "no": 0, "off": 0, "never": 0} {
		db := newDatabase(ids{"smallfirst-zone-limits": value})
		db.bridge("br0", "", enrolledAs("true"))
		if v := newView(db.Database); len(v.Zones) != limits || v.Problems != nil {
			t.Errorf("smallfirst-zone-limits=%q gives %+v", value, v)
		}
	}
}

func TestBadValuesAreNamedAndNotUsed(t *testing.T) {
	db := newDatabase(ids{"smallfirst-small-dscp": "64"})
	db.bridge("br0", "", ids{"smallfirst": "true", "smallfirst-zones": "9-1"},
		db.port("eth0", "", ids{"smallfirst-link-rate": "fast"}), db.port("eth1", "", ids{"smallfirst-link-rate": "1kbit"}))
	v := newView(db.Database)
	want := []string{"smallfirst-small-dscp: ", "interface eth0: smallfirst-link-rate: ", "interface eth1: smallfirst-link-rate: ", "bridge br0: smallfirst-zones"}
	if !slices.EqualFunc(v.Problems, want, func(err error, start string) bool { return strings.HasPrefix(fmt.Sprint(err), start) }) {
		t.Errorf("the problems are %q", v.Problems)
	}
	if v.SmallDSCP != nil || v.Zones != nil || v.Ports["eth1"].Rate != 0 {
		t.Errorf("a bad value is in use: %+v", v)
	}
}
