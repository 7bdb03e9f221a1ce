package switches

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

var update = flag.Bool("update", false, "rewrite the files in testdata")

func examplePorts() map[string][2]string {
	return map[string][2]string{
		"catalyst": {"GigabitEthernet0/1", "GigabitEthernet0/24"},
		"eos":      {"Ethernet1", "Ethernet49/1"},
		"junos":    {"xe-0/0/1", "et-0/0/48:1"},
		"nvue":     {"swp1", "swp32s0"},
		"nxos":     {"Ethernet1/1", "Ethernet1/48"},
	}
}

func mustRender(t *testing.T, driver string, small, large int) status.SwitchPlan {
	t.Helper()
	ports := examplePorts()[driver]
	plan, err := Render(spec.SwitchConfig{Driver: driver, Ports: []spec.SwitchPort{{Name: ports[0], Trust: true}, {Name: ports[1]}}}, small, large)
	if err != nil {
		t.Fatalf("%s: %v", driver, err)
	}
	return plan
}

func TestRenderedCommands(t *testing.T) {
	for driver, d := range drivers() {
		if d.render == nil {
			continue
		}
		plan, file := mustRender(t, driver, 46, 0), "testdata/"+driver+".txt"
		got := strings.Join(slices.Concat(plan.Commands, []string{"", plan.Comment + " undo"}, plan.Undo, []string{""}), "\n")
		if *update {
			if err := os.WriteFile(file, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		want, _ := os.ReadFile(file)
		if diff := cmp.Diff(string(want), got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", file, diff)
		}
	}
}

func TestRenderingFollowsTheDSCPs(t *testing.T) {
	for driver, wants := range map[string][]string{
		"catalyst": {"queue 1 threshold 1 26\n", "queue 2 threshold 1 40\n", "queue 3 threshold 1 26\n", "queue 1 threshold 1 40\n"},
		"eos":      {"dscp 26 to traffic-class 5\n", "dscp 40 to traffic-class 1\n", "no qos map dscp 26 48 56 40\n"},
		"junos":    {"smallfirst-small loss-priority low code-points 011010\n", "best-effort loss-priority low code-points 101000\n"},
		"nvue":     {"dscp 26 switch-priority 5\n", "dscp 40 switch-priority 0\n"},
		"nxos":     {"match dscp 26\n", "set dscp 40\n"},
	} {
		plan := mustRender(t, driver, 26, 40)
		got := strings.Join(append(plan.Commands, plan.Undo...), "\n")
		for _, want := range wants {
			if !strings.Contains(got, want) {
				t.Errorf("%s lacks %q:\n%s", driver, want, got)
			}
		}
	}
}

func TestWarnings(t *testing.T) {
	for _, test := range []struct {
		driverFuncs  string
		small, large int
		want         string
	}{
		{"catalyst", 46, 0, "`mls qos` is switch-wide"},
		{"eos", 46, 0, "`qos map dscp` is switch-wide"},
		{"junos", 46, 0, "`forwarding-classes` is switch-wide"},
		{"nxos", 48, 0, "routing protocols use DSCP 48"},
		{"nxos", 48, 56, "routing protocols use DSCP 56"},
		{"nvue", 3, 0, "lossless"},
	} {
		if got := strings.Join(mustRender(t, test.driverFuncs, test.small, test.large).Warnings, "\n"); !strings.Contains(got, test.want) {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

func TestBadSwitchesNameTheField(t *testing.T) {
	type config = spec.SwitchConfig
	tests := []struct {
		field, driverFuncs, address string
		spoil                       func(*config)
	}{
		{"driver", "ios", "", nil},
		{"address", "sonic", "192.0.2.1", nil},
		{"address", "sonic", "admin:secret@192.0.2.1:80", nil},
		{"address", "ovsdb", "192.0.2.1:6640", nil},
		{"address", "ovsdb", "unix:db.sock", nil},
		{"ports", "eos", "", func(c *config) { c.Ports = nil }},
		{"ports", "eos", "", func(c *config) { c.Ports = append(c.Ports, c.Ports...) }},
		{"ports", "eos", "", func(c *config) { c.Ports[0].Trust = false }},
		{"ports[0].name", "sonic", "tor:80", func(c *config) { c.Ports[0].Name = "Eth1/1" }},
		{"vendor", "openconfig", "tor:80", func(c *config) { c.Vendor = "acme" }},
		{"vendor", "sonic", "tor:80", func(c *config) { c.Vendor = "arista" }},
		{"queues", "openconfig", "tor:80", func(c *config) { c.Queues = spec.SwitchQueues{Small: "a", Large: "a"} }},
		{"credentials.username", "sonic", "tor:80", func(c *config) { c.Credentials.Password = "env:X" }},
		{"credentials.cert_ref", "sonic", "tor:80", func(c *config) { c.Credentials.Key = "env:X" }},
		{"credentials.ca_ref", "sonic", "tor:80", func(c *config) { c.Credentials.CA, c.Insecure = "env:X", true }},
		{"credentials.ca_ref", "ovsdb", "tcp:tor:80", func(c *config) { c.Credentials.CA = "env:X" }},
		{"link_rate_bps", "ovsdb", "tcp:tor:80", func(c *config) { c.LinkRate = 100 }},
		{"link_rate_bps", "nxos", "", func(c *config) { c.Ports[0].LinkRate = policy.Gbit }},
	}
	for _, name := range []string{"", "Gi0/1\nreload", "Gi0/1 ", "swp1;reboot", "$(id)", "a]/b[c=d", "Ethernet0|5", "../x", "a/../b", "-h", "xe-*", "a,b", "é", strings.Repeat("a", 65)} {
		bad := tests[0]
		bad.field, bad.driverFuncs, bad.spoil = "ports[0].name", "nvue", func(c *config) { c.Ports[0].Name = name }
		tests = append(tests, bad)
	}
	for _, test := range tests {
		c := config{Driver: test.driverFuncs, Address: test.address, Ports: []spec.SwitchPort{{Name: "p1", Trust: true}}}
		if test.spoil != nil {
			test.spoil(&c)
		}
		err := validate(c)
		if blamed, _ := errors.AsType[*policy.FieldError](err); blamed == nil || blamed.Field != test.field || strings.Contains(err.Error(), "secret") {
			t.Errorf("%+v: got %v, want an error in %s", c, err, test.field)
		}
	}
}

// FuzzPortName checks that a name that is accepted adds no line and no word to any script.
func FuzzPortName(f *testing.F) {
	for _, seed := range []string{"Gi1/0/1", "et-0/0/1:2", "a b", "a\nb"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, name string) {
		for driver := range examplePorts() {
			words := func(name string) int {
				plan, err := Render(spec.SwitchConfig{Driver: driver, Ports: []spec.SwitchPort{{Name: name, Trust: true}}}, 46, 0)
				if err != nil {
					return 0
				}
				return len(strings.Fields(fmt.Sprint(plan.Commands, plan.Undo)))
			}
			if got := words(name); got != 0 && (got != words("p1") || strings.ContainsAny(name, "\"'`$;&|<>()[]{}*?!#\\,=~")) {
				t.Errorf("%s accepts %q", driver, name)
			}
		}
	})
}
