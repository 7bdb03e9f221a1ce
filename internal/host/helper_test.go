package host

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/offload"
	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/host/zones"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

type fakeDatabase struct {
	mu      sync.Mutex
	view    vswitch.View
	err     error
	changed wake.Signal
}

func (f *fakeDatabase) View(context.Context) (vswitch.View, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.view, f.err
}

func (f *fakeDatabase) Changed() <-chan struct{} { return f.changed }
func (f *fakeDatabase) Close()                   {}

func (f *fakeDatabase) fail(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err = err
	f.changed.Raise()
}

// fakeQueue is a file in the place of an uplink's queue. It has the journal form of a
// scheduler tunable, so that a later command can restore it.
type fakeQueue struct {
	Path string `json:"path"`
}

func (fakeQueue) Kind() string                      { return "tunable" }
func (q fakeQueue) Read() (setting.Value, error)    { return setting.ReadFile(q.Path) }
func (q fakeQueue) Restore(old setting.Value) error { return setting.WriteFile(q.Path, old.Text) }

// newHelper returns a helper whose queues and guards are only described, in their Reason.
func newHelper(options Options, view vswitch.View, log io.Writer) (*Helper, *fakeDatabase) {
	if options.Scheduler == "" {
		options.Scheduler = SchedulerOff
	}
	h, db := New(options, slog.New(slog.NewTextHandler(log, nil))), &fakeDatabase{view: view, changed: wake.NewSignal()}
	h.vswitch = db
	h.planQueues = func(u txqueue.Uplink, dscp uint8) []setting.Setting {
		return []setting.Setting{{Target: u.Name, Name: "queue", Reason: fmt.Sprintf("%d Mbit/s, DSCP %d", u.Rate/policy.Mbit, dscp)}}
	}
	h.planGuard = func(name string, tags offload.Tags) setting.Setting {
		return setting.Setting{Target: name, Name: "guard", Reason: fmt.Sprint(tags)}
	}
	return h, db
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantResults(t *testing.T, results []setting.Result, starts ...string) {
	t.Helper()
	var got []string
	for _, r := range results {
		got = append(got, fmt.Sprintf("%s %s %s: %s", r.Target, r.Setting, r.State, r.Reason))
	}
	if !slices.EqualFunc(got, starts, strings.HasPrefix) {
		t.Errorf("got %q\nwant %q", got, starts)
	}
}

var errLost = fmt.Errorf("%w: %w", vswitch.ErrStale, vswitch.ErrNotRunning)

func TestWhatIsPlanned(t *testing.T) {
	type view = vswitch.View
	eth0, ports := []string{"eth0"}, map[string]txqueue.Uplink{"eth0": {Rate: policy.Gbit}}
	limits := []zones.Limit{{Datapath: "system", First: 1, Last: 2, Entries: 5}}
	small, large := new(uint8(34)), new(uint8(8))
	const plain, noUplink = "eth0 queue unavailable: 0 Mbit/s, DSCP 46", "uplinks queue unavailable: no interface of an enrolled bridge"
	noThreads := sched.Finder{PIDs: []int{os.Getppid()}, Name: regexp.MustCompile("^no such thread$")}
	for name, c := range map[string]struct {
		options Options
		view    view
		err     error
		want    []string
	}{
		"uplinks from OVSDB":  {view: view{Uplinks: eth0, Ports: ports}, want: []string{"eth0 queue unavailable: 1000 Mbit/s, DSCP 46"}},
		"flags before OVSDB":  {Options{Uplinks: eth0, LinkRate: policy.Mbit}, view{Uplinks: []string{"eth1"}, Ports: ports}, nil, []string{"eth0 queue unavailable: 1 Mbit/s"}},
		"no Open vSwitch":     {options: Options{Uplinks: eth0}, err: vswitch.ErrNotRunning, want: []string{plain}},
		"nor any uplink":      {err: vswitch.ErrNotRunning, want: []string{"uplinks queue unavailable: Open vSwitch is not running; give --uplink"}},
		"unreadable database": {options: Options{Uplinks: eth0}, err: os.ErrPermission, want: []string{"Open vSwitch database failed: permission denied"}},
		"lost database":       {view: view{Uplinks: eth0}, err: errLost, want: []string{"Open vSwitch database failed: lost the connection", plain}},
		"kernel datapath": {
			view: view{Uplinks: eth0, Kernel: true, SmallDSCP: small, LargeDSCP: large},
			want: []string{"eth0 queue unavailable: 0 Mbit/s, DSCP 34", "eth0 guard unavailable: {34 8}"},
		},
		"no guard in userspace": {view: view{Uplinks: eth0, SmallDSCP: small, LargeDSCP: large}, want: []string{"eth0 queue"}},
		"no guard without tags": {view: view{Uplinks: eth0, Kernel: true}, want: []string{plain}},
		"bad values": {
			view: view{Problems: []error{errors.New("bad rate")}, Ignored: []string{"bad role"}},
			want: []string{"Open vSwitch external_ids failed: bad rate", "Open vSwitch external_ids unavailable: bad role", noUplink},
		},
		"our zones":              {view: view{Zones: limits}, want: []string{noUplink, "system@ovs-system zone limits failed: ovs-vswitchd does not answer"}},
		"the controller's zones": {view: view{Zones: limits, ControllerLimitsZones: true}, want: []string{noUplink}},
		"nothing to slice":       {options: Options{Scheduler: Slice, Threads: noThreads}, want: []string{noUplink, "threads slice unavailable: none found"}},
		"nothing to boost":       {options: Options{Scheduler: Boost, Threads: noThreads}, want: []string{noUplink, "threads boost unavailable: none found"}},
	} {
		t.Run(name, func(t *testing.T) {
			c.options.SmallDSCP, c.options.StateDir, c.options.OVSRunDir = 46, t.TempDir(), t.TempDir()
			h, db := newHelper(c.options, c.view, io.Discard)
			db.fail(c.err)
			results, err := h.Check(t.Context())
			check(t, err)
			wantResults(t, results, c.want...)
		})
	}
}

func TestApplyChangesNothingAfterBadInputAndCanBeUndone(t *testing.T) {
	queue := fakeQueue{filepath.Join(t.TempDir(), "queue")}
	check(t, os.WriteFile(queue.Path, []byte("old"), 0o600))
	wantQueue := func(want string) {
		t.Helper()
		if got, _ := queue.Read(); got.Text != want {
			t.Errorf("the queue is %q, want %q", got.Text, want)
		}
	}
	options := Options{StateDir: t.TempDir(), Uplinks: []string{"eth0"}, Flags: map[string][]string{"uplink": {"eth0"}}}
	h, db := newHelper(options, vswitch.View{Problems: []error{errors.New("bad rate")}}, io.Discard)
	defer h.Close()
	h.planQueues = func(txqueue.Uplink, uint8) []setting.Setting {
		return []setting.Setting{
			{Target: "eth0", Name: "queue", Knob: queue, Want: "new", Write: func() error { return setting.WriteFile(queue.Path, "new") }},
			{Target: "vcpu0", Name: "boost", Live: true, Write: func() error { return errors.New("apply must not boost") }},
		}
	}
	if _, err := h.Apply(t.Context()); fmt.Sprint(err) != "Open vSwitch: bad rate; nothing was changed" {
		t.Errorf("got %v", err)
	}
	wantQueue("old")

	db.view.Problems = nil
	results, err := h.Apply(t.Context())
	check(t, err)
	wantResults(t, results, "eth0 queue applied", "vcpu0 boost unavailable: only `smallfirst-host run`")
	wantQueue("new")
	if flags, err := RecordedFlags(options.StateDir); err != nil || !slices.Equal(flags["uplink"], options.Uplinks) {
		t.Errorf("the recorded flags are %v, %v", flags, err)
	}

	results, err = h.Restore()
	check(t, err)
	wantResults(t, results, "eth0 queue restored")
	wantQueue("old")
}

func awaitPage(t *testing.T, listener net.Listener, path, want string) {
	t.Helper()
	var page []byte
	for deadline := time.Now().Add(time.Minute); !bytes.Contains(page, []byte(want)); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s lacks %q:\n%s", path, want, page)
		}
		response, err := http.Get("http://" + listener.Addr().String() + path)
		check(t, err)
		page, err = io.ReadAll(response.Body)
		check(t, errors.Join(err, response.Body.Close()))
	}
}

func TestLossOfOVSDBShowsInMetricsStatusAndOnceInTheLog(t *testing.T) {
	var log bytes.Buffer
	options := Options{StateDir: t.TempDir(), Uplinks: []string{"eth0"}}
	h, db := newHelper(options, vswitch.View{}, &log)
	status := func(want ...string) {
		t.Helper()
		command, db := newHelper(options, vswitch.View{}, io.Discard)
		db.fail(vswitch.ErrNotRunning)
		results, err := command.Check(t.Context())
		check(t, err)
		wantResults(t, results, want...)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- h.Run(ctx, listener) }()
	awaitPage(t, listener, "/metrics", "smallfirst_host_ovsdb_connected 1")
	awaitPage(t, listener, "/healthz", "ok")

	db.fail(errLost)
	awaitPage(t, listener, "/metrics", "smallfirst_host_ovsdb_connected 0")
	awaitPage(t, listener, "/metrics", `smallfirst_host_settings{state="failed"} 1`)
	status("Open vSwitch database failed: Open vSwitch is not running")

	db.fail(nil)
	awaitPage(t, listener, "/metrics", `smallfirst_host_settings{state="failed"} 0`)
	stop()
	check(t, <-ended)
	status("eth0 queue")
	for _, line := range []string{"lost the connection to OVSDB", "connected to OVSDB again", "target=eth0"} {
		if count := strings.Count(log.String(), line); count != 1 {
			t.Errorf("%q was logged %d times:\n%s", line, count, &log)
		}
	}
}

func TestAFailureIsLoggedAgainOnlyAfterItHasEnded(t *testing.T) {
	var log bytes.Buffer
	h, _ := newHelper(Options{}, vswitch.View{}, &log)
	d := daemon{Helper: h}
	for _, state := range []setting.State{setting.Failed, setting.Failed, setting.InPlace, setting.Failed} {
		d.logResults(t.Context(), []setting.Result{{State: state}})
	}
	if strings.Count(log.String(), "level=WARN") != 2 || strings.Count(log.String(), "\n") != 2 {
		t.Errorf("the log is:\n%s", &log)
	}
}

func TestConntrackWarnings(t *testing.T) {
	const filling, tooSmall = "is filling", "one guest can fill"
	limits := []zones.Limit{{Datapath: "system", Entries: 65536}, {Datapath: "netdev", Entries: 1 << 20}}
	var warnings conntrackWarnings
	for i, step := range []struct {
		entries, limit int
		want           string
	}{
		{799_999, 1e6, ""}, {800_000, 1e6, filling}, {900_000, 1e6, ""}, {700_000, 1e6, ""}, {800_000, 1e6, ""},
		{699_999, 1e6, ""}, {800_000, 1e6, filling},
		{0, 131_073, ""}, {0, 131_072, tooSmall}, {0, 65_536, ""}, {0, 262_144, ""}, {0, 65_536, tooSmall},
	} {
		var log bytes.Buffer
		table := zones.Usage{Datapath: "system", Entries: step.entries, Limit: step.limit}
		warnings = warnings.update(slog.New(slog.NewTextHandler(&log, nil)), table, limits)
		if !strings.Contains(log.String(), step.want) || (log.Len() == 0) != (step.want == "") {
			t.Errorf("step %d: logged %q, want %q", i, &log, step.want)
		}
	}
}
