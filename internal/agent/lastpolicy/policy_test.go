package lastpolicy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/policy"
)

// frozen is a file of format version 1. Hosts have such files, so it never changes.
func frozen(t testing.TB) string {
	text, err := os.ReadFile(Path("testdata"))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestVersion1IsReadAndWrittenAsItWas(t *testing.T) {
	record, err := Load("testdata")
	if err != nil {
		t.Fatal(err)
	}
	p := record.Policy
	vm := p.VMOnPort("hv1", "tap9", map[string]string{"vm-id": "uuid-1", "iface-id": "port-1"})
	want := policy.Thresholds{
		Mode: policy.Enforce, SmallDSCP: 34, LargeDSCP: 8, UplinkQueues: true, Rate: 20 * policy.Mbit, Burst: 60 * policy.KB,
		SourceRate: 50 * policy.Mbit, SourceBurst: 200 * policy.KB, Recheck: 200 * time.Millisecond, Idle: 5 * time.Second, Pin: policy.Small, Override: "gold",
	}
	if got := p.ForVM("hv1", vm, 0); got != want || vm.Tenant != "acme" || p.Revision() != 12 || p.MaxPairs() != 256 || record.SystemID != "hv1" || !record.QueueRows {
		t.Errorf("got %+v for %+v in %+v", got, vm, record)
	}
	dir := t.TempDir()
	if err := record.Save(dir); err != nil {
		t.Fatal(err)
	}
	if text, _ := os.ReadFile(Path(dir)); string(text) != frozen(t) {
		t.Errorf("wrote %s", text)
	}
	if err := Remove(dir); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after Remove: %v", err)
	}
}

func TestAFileThatCannotServeSaysWhy(t *testing.T) {
	good, dir := frozen(t), t.TempDir()
	for text, why := range map[string]string{
		"":                               "is damaged",
		good[:len(good)/2]:               "is damaged",
		"{}":                             "is not a policy file",
		`{"version":2,"policy":["new"]}`: "has format version 2, and this release reads 1",
		strings.Replace(good, `"enforce"`, `"loud"`, 1):                 "is damaged (mode",
		strings.Replace(good, `"rate_bps":20000000`, `"rate_bps":0`, 1): "is damaged (rate_bps",
		strings.Replace(good, `"pin":"small"`, `"pin":"tiny"`, 1):       "is damaged",
	} {
		if err := os.WriteFile(Path(dir), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if record, err := Load(dir); err == nil || !strings.HasPrefix(err.Error(), Path(dir)+" "+why) || record != (Record{}) {
			t.Errorf("%.40q: got %v, want %q", text, err, why)
		}
	}
}

func planWith(mode policy.Mode, guests ...plan.Guest) *plan.Host {
	return &plan.Host{Limits: policy.Thresholds{Mode: mode, Rate: policy.Mbit}, Bridges: []plan.Bridge{{Guests: guests}}}
}

func TestAGuestGetsTheLastThresholdsOfItsVMOrElseTheHosts(t *testing.T) {
	fast := policy.Thresholds{Mode: policy.Enforce, Rate: policy.Gbit}
	p := Learn(nil, planWith(policy.Enforce,
		plan.Guest{Name: "tap1", VMID: "uuid-1", PortID: "port-1", VM: "web", Limits: fast}, plan.Guest{Name: "vnet0", VM: "db", Limits: fast}), 1)
	p = Learn(p, planWith(policy.Observe), 1)
	for _, c := range []struct {
		port, vmID, portID, vm string
		rate                   policy.Rate
	}{
		{"renamed", "uuid-1", "port-1", "web", policy.Gbit},
		{"second", "uuid-1", "port-2", "web", policy.Gbit},
		{"vnet0", "", "", "db", policy.Gbit},
		{"vnet0", "", "port-3", "port-3", policy.Mbit},
		{"tap1", "", "", "tap1", policy.Mbit},
	} {
		vm := p.VMOnPort("hv1", c.port, map[string]string{"vm-id": c.vmID, "iface-id": c.portID})
		if got := p.ForVM("hv1", vm, 0); vm.ID != c.vm || got.Rate != c.rate || got.Mode != policy.Observe {
			t.Errorf("%+v: got %s with %+v", c, vm.ID, got)
		}
	}
}

func TestOnlyTheLatestDepartedGuestsAreKept(t *testing.T) {
	var p *Policy
	for i := range maxDeparted + 2 {
		p = Learn(p, planWith(policy.Enforce, plan.Guest{Name: fmt.Sprint("tap", i), VM: "known"}), 1)
	}
	if oldest, next := p.VMOnPort("", "tap0", nil), p.VMOnPort("", "tap1", nil); oldest.ID != "tap0" || next.ID != "known" {
		t.Errorf("the two oldest are %v and %v", oldest, next)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(frozen(f)))
	f.Fuzz(func(t *testing.T, text []byte) {
		if record, err := decode(text); err == nil && record.Policy != nil {
			if host := record.Policy.ForHost("", 0); host.Rate <= 0 || host.SmallDSCP > 63 {
				t.Errorf("accepted %+v", host)
			}
		}
	})
}
