//go:build integration

package fabric

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/switches"
	"github.com/smallfirst/smallfirst/policy"
)

// forEachModel runs a story against each kind of device, with someone else's QoS already on it.
func forEachModel(t *testing.T, options switches.Options, story func(*testing.T, model, *controller, *fakeDevice)) {
	t.Parallel()
	for _, m := range models() {
		t.Run(m.driver, func(t *testing.T) {
			t.Parallel()
			story(t, m, startController(t, options), startFakeDevice(t, m.driver, m.inUse))
		})
	}
}

// wantOrder checks that control goes before small, small before large, and that an untrusted port can claim neither.
func (m model) wantOrder(t *testing.T, d *fakeDevice, smallDSCP int) {
	t.Helper()
	config := d.config()
	rank := func(dscp int) int { return m.rank(config, "Ethernet0", dscp) }
	if min(rank(48), rank(56)) <= rank(smallDSCP) || rank(smallDSCP) <= 0 || rank(0) != 0 {
		t.Errorf("control ranks %d and %d, small %d and large %d", rank(48), rank(56), rank(smallDSCP), rank(0))
	}
	for dscp := range 64 {
		if m.rank(config, "Ethernet4", dscp) != 0 {
			t.Errorf("DSCP %d from the untrusted port is served strictly", dscp)
		}
	}
}

func TestPlanApplyAndRestore(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		before, config := d.config(), m.config(d)
		plan, err := c.PlanSwitch(t.Context(), "tor", &config)
		check(t, err)
		if len(plan.Changes) == 0 || d.sets() != "0" {
			t.Fatalf("the plan has %d changes, and the device saw %s Sets", len(plan.Changes), d.sets())
		}

		applied := c.apply("tor", config)
		m.wantOrder(t, d, 46)
		c.await("tor", api.SwitchApplied, "", func(s api.Switch) bool { return s.Checked.Sub(applied.Checked) > 300*time.Millisecond })
		plan, err = c.PlanSwitch(t.Context(), "tor", nil)
		check(t, err)
		if len(plan.Changes) != 0 || d.sets() != "1" {
			t.Errorf("once applied, the plan is %v, and the device has seen %s Sets", plan.Changes, d.sets())
		}

		// What was there must be known to a controller that has since restarted.
		c.stop()
		c.start()
		c.remove("tor")
		d.wantConfig(before)
		if _, err := c.Switch(t.Context(), "tor"); !errors.Is(err, api.ErrNotFound) {
			t.Errorf("after DELETE, GET gives %v", err)
		}
	})
}

func TestPortThatIsLeftOutIsRestored(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		both, one := m.config(d), m.config(d)
		one.Ports = one.Ports[:1]
		c.apply("tor", one)
		withOne := d.config()
		c.apply("tor", both)
		c.apply("tor", one)
		d.wantConfig(withOne)
	})
}

func TestSomeoneElsesQoSStopsUs(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		config := m.config(d)
		config.Ports = append(config.Ports, api.SwitchPort{Name: "Ethernet8", Trust: true})
		if _, err := c.PlanSwitch(t.Context(), "tor", &config); !errors.Is(err, api.ErrConflict) {
			t.Errorf("the plan gives %v", err)
		}
		if s := c.put("tor", config); s.State != api.SwitchFailed || !strings.Contains(s.Error, "Ethernet8") {
			t.Errorf("the switch is %s: %s", s.State, s.Error)
		}
		c.remove("tor")
		if d.sets() != "0" {
			t.Errorf("the device saw %s Sets", d.sets())
		}
	})
}

func TestConflictsAreNamed(t *testing.T) {
	t.Parallel()
	openconfig, sonic := models()[0], models()[1]
	c := startController(t, switches.Options{})
	for _, test := range []struct {
		model
		old, replacement, want string
	}{
		{openconfig, `"dscp":26`, `"dscp":48`, "set queues.control to storage"},
		{sonic, `"pfc_enable":"3,4"`, `"pfc_enable":"3,5"`, "lossless"},
		{sonic, `"Ethernet0|3-4"`, `"Ethernet0|6-7"`, "a row of its own"},
		{sonic, `"10":"1"`, `"10":"5"`, "DSCP 10"},
		{sonic, `"6":"6"`, `"6":"2"`, "upsets the order"},
		{sonic, `"Ethernet4":{"speed"`, `"Ethernet5":{"speed"`, "no port Ethernet4"},
	} {
		d := startFakeDevice(t, test.driver, strings.Replace(test.inUse, test.old, test.replacement, 1))
		config := test.config(d)
		if _, err := c.PlanSwitch(t.Context(), "tor", &config); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s with %s: got %v, want %q", test.driver, test.replacement, err, test.want)
		}
	}
}

func TestBindingTakenOverIsLeftAlone(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		c.apply("tor", m.config(d))
		ours, theirs := `"scheduler-policy":{"config":{"name":"smallfirst"}}`, `"scheduler-policy":{"config":{"name":"theirs"}}`
		if m.driver == "sonic" {
			ours, theirs = `"Ethernet0|6":{"scheduler":"smallfirst"}`, `"Ethernet0|6":{"scheduler":"capped"}`
		}
		kept := strings.Count(d.call("GET", "/config", ""), theirs) + 1
		d.tamper(ours, theirs)
		c.await("tor", api.SwitchDrifted, "not ours")
		c.remove("tor")
		if left := d.call("GET", "/config", ""); strings.Count(left, theirs) != kept || strings.Contains(left, "smallfirst") {
			t.Errorf("the device is left with %s", left)
		}
	})
}

func TestDriftIsRepaired(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		c.apply("tor", m.config(d))
		right := d.config()
		d.fault("reject")
		d.tamper(m.ours, m.broken)
		c.await("tor", api.SwitchDrifted, "the configuration is locked")
		d.fault("")
		c.await("tor", api.SwitchApplied, "", repaired(1))
		d.wantConfig(right)
	})
}

func TestDeviceRebootsEmpty(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		empty := startFakeDevice(t, m.driver, m.empty).config()
		c.apply("tor", m.config(d))
		d.call("PUT", "/config", m.empty)
		c.await("tor", api.SwitchApplied, "", repaired(1))
		m.wantOrder(t, d, 46)
		c.remove("tor")
		d.wantConfig(empty)
	})
}

func TestFaultsAreReportedAndOutlived(t *testing.T) {
	for fault, message := range map[string]string{
		"reject": "the configuration is locked",
		"ignore": "does not show it",
		"hang":   "did not answer in time",
		"lose":   "did not answer in time",
	} {
		t.Run(fault, func(t *testing.T) {
			forEachModel(t, switches.Options{Timeout: 2 * time.Second}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
				before := d.config()
				d.fault(fault)
				c.put("tor", m.config(d))
				c.await("tor", api.SwitchFailed, message)
				d.fault("")
				c.await("tor", api.SwitchApplied, "", func(s api.Switch) bool { return s.Error == "" })
				m.wantOrder(t, d, 46)
				_, err := c.DeleteSwitch(t.Context(), "tor", false)
				check(t, err)
				c.awaitGone("tor")
				d.wantConfig(before)
			})
		})
	}
}

func (c *controller) awaitGone(name string) {
	c.t.Helper()
	eventually(c.t, "deleted", func() error {
		if s, err := c.Switch(c.t.Context(), name); !errors.Is(err, api.ErrNotFound) {
			return fmt.Errorf("%+v", s.SwitchStatus)
		}
		return nil
	})
}

func TestDeleteWaitsForASwitchThatRefuses(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		before := d.config()
		c.apply("tor", m.config(d))
		if _, err := c.PutSwitch(t.Context(), "twin", m.config(d)); !errors.Is(err, api.ErrConflict) {
			t.Errorf("a second name for the same address gives %v", err)
		}
		if _, err := c.PutSwitch(t.Context(), "tor", api.SwitchConfig{Driver: "eos", Ports: m.config(d).Ports}); !errors.Is(err, api.ErrConflict) {
			t.Errorf("another driver for a configured switch gives %v", err)
		}
		d.fault("reject")
		left, err := c.DeleteSwitch(t.Context(), "tor", false, api.Wait(patience))
		if err != nil || !left.Deleting || left.State != api.SwitchFailed {
			t.Fatalf("DELETE gives %+v, %v", left.SwitchStatus, err)
		}
		d.fault("")
		c.awaitGone("tor")
		d.wantConfig(before)

		c.apply("tor", m.config(d))
		d.fault("hang")
		_, err = c.DeleteSwitch(t.Context(), "tor", true)
		check(t, err)
		c.awaitGone("tor")
	})
}

func TestSwitchesLearnANewDSCPFirstAndForgetTheOldLast(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		c.patchPolicy("small_dscp", 40)
		c.apply("tor", m.config(d))
		c.hosts.lagging.Store(true)
		seen := make(chan api.Switch, 1)
		onApply := func(intent *policy.Intent) {
			if s, _ := c.Switch(t.Context(), "tor"); intent.Policy().SmallDSCP == 34 {
				seen <- s
			}
		}
		c.hosts.onApply.Store(&onApply)
		start := time.Now()
		c.patchPolicy("small_dscp", 34)
		// On a machine so loaded that the hosts' wait runs out, they rightly go first.
		if s := <-seen; !small(34, 40)(s) && time.Since(start) < 3*time.Second {
			t.Errorf("when the hosts got DSCP 34, the switch had %v", s.SmallDSCPs)
		}
		t.Logf("the hosts waited %v", time.Since(start))
		c.await("tor", api.SwitchApplied, "", small(34, 40))
		m.wantOrder(t, d, 34)
		m.wantOrder(t, d, 40)

		c.hosts.lagging.Store(false)
		c.await("tor", api.SwitchApplied, "", small(34))
		m.wantOrder(t, d, 34)
		if rank := m.rank(d.config(), "Ethernet0", 40); rank != 0 {
			t.Errorf("the old DSCP still has rank %d", rank)
		}
	})
}

func TestDeadAndManualSwitchesAreNamedAndDelayNoOther(t *testing.T) {
	t.Parallel()
	m, c := models()[1], startController(t, switches.Options{Timeout: time.Hour})
	dead, alive := startFakeDevice(t, m.driver, m.inUse), startFakeDevice(t, m.driver, m.inUse)
	manual := api.SwitchConfig{Driver: "catalyst", Ports: []api.SwitchPort{{Name: "Gi0/1", Trust: true}}}
	c.apply("dead", m.config(dead))
	c.apply("alive", m.config(alive))
	if s := c.put("manual", manual); s.State != api.SwitchManual {
		t.Errorf("the rendered switch is %s", s.State)
	}
	dead.fault("hang")

	start := time.Now()
	c.patchPolicy("small_dscp", 34)
	c.await("alive", api.SwitchApplied, "", small(34))
	t.Logf("the hosts and the live switch were done after %v", time.Since(start))
	wantLate := func(want ...string) {
		t.Helper()
		rollout, err := c.Rollout(t.Context(), 0, 0)
		if err != nil || !slices.Equal(rollout.LateSwitches, want) {
			t.Errorf("the late switches are %v, %v; want %v", rollout.LateSwitches, err, want)
		}
	}
	wantLate("dead", "manual")
	c.put("manual", manual)
	wantLate("dead")

	// A corrected address takes effect, although the old one still has not answered.
	c.apply("dead", m.config(startFakeDevice(t, m.driver, m.inUse)))
	wantLate()
}

func TestNoTagIsTrustedWhileNoHostEnforces(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		before := d.config()
		c.apply("tor", m.config(d))
		c.patchPolicy("mode", "observe")
		c.await("tor", api.SwitchApplied, "")
		d.wantConfig(before)
		_, err := c.PutOverride(t.Context(), policy.Override{Name: "canary", Hosts: []string{"hv1"}, Mode: policy.Enforce})
		check(t, err)
		c.await("tor", api.SwitchApplied, "", small(46))
		m.wantOrder(t, d, 46)
	})
}

func TestEveryVendorsDialectPassesTheSchema(t *testing.T) {
	t.Parallel()
	m, c := models()[0], startController(t, switches.Options{})
	d := startFakeDevice(t, m.driver, m.inUse)
	before := d.config()
	for vendor, mark := range map[string][]string{
		"arista":  {"queues", "queue", "AF4"},
		"cisco":   {"queues", "queue", "smallfirst-small", "config", "queue-id"},
		"nokia":   {"queues", "queue", "smallfirst-control", "config", "queue-id"},
		"juniper": {"interfaces", "interface", "Ethernet0.0", "input", "classifiers"},
	} {
		config := m.config(d)
		config.Vendor = vendor
		c.apply("tor", config)
		m.wantOrder(t, d, 46)
		qos := dig(d.config(), "qos")
		if dig(qos, mark...) == nil {
			t.Errorf("%s: the device has no %v", vendor, mark)
		}
		if dig(qos, "scheduler-policies", "scheduler-policy", "smallfirst", "schedulers", "scheduler", "1", "inputs", "input", "storage") == nil {
			t.Errorf("%s: our ports do not serve the queue that was there", vendor)
		}
		c.remove("tor")
		d.wantConfig(before)
	}

	// The schema does judge: it knows that this port is missing.
	config := m.config(d)
	config.Ports[0].Name = "Ethernet99"
	if s := c.put("tor", config); s.State != api.SwitchFailed || !strings.Contains(s.Error, "Ethernet99") {
		t.Errorf("with a missing port the switch is %s: %s", s.State, s.Error)
	}
}

func TestQueueCounters(t *testing.T) {
	forEachModel(t, switches.Options{}, func(t *testing.T, m model, c *controller, d *fakeDevice) {
		d.call("PUT", "/state", map[string]string{
			"openconfig": `{"qos":{"interfaces":{"interface":[{"interface-id":"Ethernet0","output":{"queues":{"queue":[
				{"name":"smallfirst-small","state":{"transmit-pkts":"5","transmit-octets":"500","dropped-pkts":"0"}},
				{"name":"smallfirst-large","state":{"transmit-pkts":"9","transmit-octets":"18000000000000000001","dropped-pkts":"2"}}]}}}]}}}`,
			"sonic": `{"COUNTERS_QUEUE_NAME_MAP":{"Ethernet0:5":"oid:0x15","Ethernet0:1":"oid:0x11"},"COUNTERS":{
				"oid:0x15":{"SAI_QUEUE_STAT_PACKETS":"5","SAI_QUEUE_STAT_BYTES":"500","SAI_QUEUE_STAT_DROPPED_PACKETS":"0"},
				"oid:0x11":{"SAI_QUEUE_STAT_PACKETS":"9","SAI_QUEUE_STAT_BYTES":"18000000000000000001","SAI_QUEUE_STAT_DROPPED_PACKETS":"2"}}}`,
		}[m.driver])
		want := []api.QueueCounter{
			{Port: "Ethernet0", Class: policy.Small, Packets: 5, Bytes: 500},
			{Port: "Ethernet0", Class: policy.Large, Packets: 9, Bytes: 18000000000000000001, Dropped: 2},
		}
		if diff := cmp.Diff(want, c.apply("tor", m.config(d)).Counters); diff != "" {
			t.Error(diff)
		}
	})
}

func TestOneOfSeveralControllersTendsASwitch(t *testing.T) {
	t.Parallel()
	m, first := models()[1], startController(t, switches.Options{})
	second, third := first.peer("second"), first.peer("third")
	d := startFakeDevice(t, m.driver, m.inUse)
	before := d.config()
	first.apply("tor", m.config(d))

	// Whichever owned the switch, only the last is left in the end.
	for repairs, leaving := range []*controller{first, second} {
		leaving.leave()
		start := time.Now()
		d.tamper(m.ours, m.broken)
		third.await("tor", api.SwitchApplied, "", repaired(repairs+1))
		t.Logf("drift was repaired %v after a controller left", time.Since(start))
	}
	if d.sets() != "3" {
		t.Errorf("one change and two repairs took %s Sets", d.sets())
	}
	third.remove("tor")
	d.wantConfig(before)
}
