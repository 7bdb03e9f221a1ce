package zones

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// fakeVswitchd answers the commands of ovs-appctl that we use, for both datapaths alike.
type fakeVswitchd struct {
	dir      string
	listener net.Listener

	mu      sync.Mutex
	limits  map[int]int
	refusal string
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startFakeVswitchd(t *testing.T, limits map[int]int) *fakeVswitchd {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "ovs-vswitchd.pid"), []byte("7\n"), 0o600))
	listener, err := net.Listen("unix", filepath.Join(dir, "ovs-vswitchd.7.ctl"))
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	f := &fakeVswitchd{dir: dir, listener: listener, limits: limits}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			var request struct {
				Method string
				Params []string
			}
			if json.NewDecoder(conn).Decode(&request) == nil {
				_ = json.NewEncoder(conn).Encode(f.answer(request.Method, strings.Join(request.Params[1:], " ")))
			}
			conn.Close()
		}
	}()
	return f
}

func (f *fakeVswitchd) answer(command, argument string) map[string]string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.refusal != "" {
		return map[string]string{"error": f.refusal}
	}
	var zone, limit int
	_, _ = fmt.Sscanf(argument, "zone=%d,limit=%d", &zone, &limit)
	result := map[string]string{"dpctl/ct-get-nconns": "12\n", "dpctl/ct-get-maxconns": "3000000\n"}[command]
	switch command {
	case "dpctl/ct-set-limits":
		f.limits[zone] = limit
	case "dpctl/ct-del-limits":
		delete(f.limits, zone)
	case "dpctl/ct-get-limits":
		result = "default limit=0\n"
		for zone, limit := range f.limits {
			result += fmt.Sprintf("zone=%d,limit=%d,count=0\n", zone, limit)
		}
	}
	return map[string]string{"result": result}
}

func (f *fakeVswitchd) wantLimits(t *testing.T, want map[int]int) {
	t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !maps.Equal(f.limits, want) {
		t.Errorf("the limits are %v, want %v", f.limits, want)
	}
}

// apply works as one run of the helper does, and returns each result's state.
func (f *fakeVswitchd) apply(t *testing.T, limits ...Limit) (states []setting.State) {
	var limiter Limiter
	journal, err := setting.Open(filepath.Join(f.dir, "state"), limiter.Kinds())
	check(t, err)
	defer journal.Close()
	results, err := journal.Apply(limiter.Plan(f.dir, limits))
	check(t, err)
	for _, r := range results {
		states = append(states, r.State)
	}
	return states
}

func TestLimitsAreSetAndUndone(t *testing.T) {
	f := startFakeVswitchd(t, map[int]int{7: 70, 101: 11})
	f.apply(t, Limit{"system", 100, 102, 65536})
	f.wantLimits(t, map[int]int{7: 70, 100: 65536, 101: 65536, 102: 65536})
	if got := f.apply(t, Limit{"system", 100, 101, 65536}); !slices.Equal(got, []setting.State{setting.Restored, setting.InPlace, setting.InPlace}) {
		t.Errorf("with one zone fewer: %v", got)
	}
	f.wantLimits(t, map[int]int{7: 70, 100: 65536, 101: 65536})
	f.apply(t)
	f.wantLimits(t, map[int]int{7: 70, 101: 11})
}

func TestOnlyUserspaceLimitsEndWithTheDaemon(t *testing.T) {
	for datapath, want := range map[string][]setting.State{"netdev": nil, "system": {setting.Failed}} {
		f := startFakeVswitchd(t, map[int]int{})
		f.apply(t, Limit{datapath, 1, 1, 5})
		f.listener.Close()
		if got := f.apply(t); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", datapath, got, want)
		}
	}
}

func TestARefusalIsOneFailureWithItsCause(t *testing.T) {
	for refusal, want := range map[string]string{
		"Operation not supported\n": "dpctl/ct-get-limits: Operation not supported",
		"datapath not found":        "the datapath no longer exists",
	} {
		f := startFakeVswitchd(t, nil)
		f.mu.Lock()
		f.refusal = refusal
		f.mu.Unlock()
		if got := new(Limiter).Plan(f.dir, []Limit{{"system", 1, 9, 5}}); len(got) != 1 || fmt.Sprint(got[0].Err) != want {
			t.Errorf("got %+v, want %q", got, want)
		}
	}
}

func TestUsagesOfTheTablesThatExist(t *testing.T) {
	proc := t.TempDir()
	if got := Usages(proc, ""); got != nil {
		t.Errorf("without conntrack: %v", got)
	}
	dir := filepath.Join(proc, "sys/net/netfilter")
	check(t, os.MkdirAll(dir, 0o700))
	check(t, os.WriteFile(dir+"/nf_conntrack_count", []byte("9\n"), 0o600))
	check(t, os.WriteFile(dir+"/nf_conntrack_max", []byte("262144\n"), 0o600))
	if got := Usages(proc, startFakeVswitchd(t, nil).dir); !slices.Equal(got, []Usage{{"system", 9, 262144}, {"netdev", 12, 3000000}}) {
		t.Errorf("got %v", got)
	}
}
