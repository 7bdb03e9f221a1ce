//go:build integration

package fabric

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/fleet"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches"
	"github.com/smallfirst/smallfirst/policy"
)

const patience = time.Minute

var fakeDeviceBinary func() (string, error)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "fakedevice")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	fakeDeviceBinary = sync.OnceValues(func() (string, error) {
		binary := filepath.Join(dir, "fakedevice")
		if output, err := exec.Command("go", "build", "-C", "fakedevice", "-buildvcs=false", "-o", binary, ".").CombinedOutput(); err != nil {
			return "", fmt.Errorf("building fakedevice: %w\n%s", err, output)
		}
		return binary, nil
	})
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, condition func() error) {
	t.Helper()
	start := time.Now()
	for err := condition(); err != nil; err = condition() {
		if time.Since(start) > patience {
			t.Fatalf("never %s: %v", what, err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// fakeDevice is a running fakedevice.
type fakeDevice struct {
	t                *testing.T
	address, control string
}

func startFakeDevice(t *testing.T, model, config string, flags ...string) *fakeDevice {
	t.Helper()
	binary, err := fakeDeviceBinary()
	check(t, err)
	command := exec.Command(binary, append(flags, "-model", model)...)
	command.Stderr = os.Stderr
	input, err := command.StdinPipe()
	check(t, err)
	output, err := command.StdoutPipe()
	check(t, err)
	check(t, command.Start())
	t.Cleanup(func() {
		input.Close()
		_ = command.Wait()
	})
	d := &fakeDevice{t: t}
	_, err = fmt.Fscan(output, &d.address, &d.control)
	check(t, err)
	d.call("PUT", "/config", config)
	return d
}

func (d *fakeDevice) call(method, route, body string) string {
	d.t.Helper()
	request, err := http.NewRequest(method, d.control+route, strings.NewReader(body))
	check(d.t, err)
	response, err := http.DefaultClient.Do(request)
	check(d.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check(d.t, err)
	if response.StatusCode != http.StatusOK {
		d.t.Fatalf("fakedevice refused %s %s: %s", method, route, answer)
	}
	return string(answer)
}

func (d *fakeDevice) fault(name string) { d.call("PUT", "/fault", name) }
func (d *fakeDevice) sets() string      { return d.call("GET", "/sets", "") }

// config is the device's whole configuration.
func (d *fakeDevice) config() (config any) {
	d.t.Helper()
	check(d.t, json.Unmarshal([]byte(d.call("GET", "/config", "")), &config))
	return config
}

// tamper replaces text in the device's configuration, as an operator at its console might.
func (d *fakeDevice) tamper(old, replacement string) {
	d.t.Helper()
	config := d.call("GET", "/config", "")
	if !strings.Contains(config, old) {
		d.t.Fatalf("the device has no %s in %s", old, config)
	}
	d.call("PUT", "/config", strings.Replace(config, old, replacement, 1))
}

func (d *fakeDevice) wantConfig(want any) {
	d.t.Helper()
	if diff := cmp.Diff(want, d.config()); diff != "" {
		d.t.Errorf("the device's configuration differs (-want +got):\n%s", diff)
	}
}

// dig follows member names, and in a list picks the entry that has a leaf with that value.
func dig(value any, steps ...string) any {
	for _, step := range steps {
		switch v := value.(type) {
		case map[string]any:
			value = v[step]
		case []any:
			value = nil
			for _, entry := range v {
				for _, leaf := range entry.(map[string]any) {
					if fmt.Sprint(leaf) == step {
						value = entry
					}
				}
			}
		default:
			return nil
		}
	}
	return value
}

// fakeHosts stands for a fleet of hosts, of which one can be made to lag.
type fakeHosts struct {
	*fleet.Node
	lagging atomic.Bool
	// onApply sees each intent at the moment when hosts would.
	onApply atomic.Pointer[func(*policy.Intent)]
	applied atomic.Int64
}

func (h *fakeHosts) Rollout(revision int64) api.Rollout {
	return api.Rollout{Complete: h.applied.Load() >= revision && !h.lagging.Load()}
}

func (h *fakeHosts) Apply(intent *policy.Intent) {
	if onApply := h.onApply.Load(); onApply != nil {
		(*onApply)(intent)
	}
	h.applied.Store(intent.Revision())
}

func (*fakeHosts) Hosts() []api.Host                        { return nil }
func (*fakeHosts) Host(string) (api.Host, bool)             { return api.Host{}, false }
func (*fakeHosts) TurnedAway() []api.TurnedAway             { return nil }
func (*fakeHosts) Pairs(context.Context, string) []api.Pair { return nil }

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// controller is the real store, fleet node, manager and REST API, in this process.
type controller struct {
	*api.Client
	t       *testing.T
	dir     string
	options switches.Options
	hosts   *fakeHosts
	log     lockedBuffer
	store   *store.Store
	// leave ends the controller, and stop its store too.
	leave, stop func()
}

func startController(t *testing.T, options switches.Options) *controller {
	t.Helper()
	c := &controller{t: t, dir: t.TempDir(), options: options}
	c.options.CheckInterval, c.options.Logger = 200*time.Millisecond, slog.New(slog.NewTextHandler(&c.log, nil))
	c.start()
	t.Cleanup(func() {
		if c.stop(); t.Failed() {
			t.Log(c.log.String())
		}
	})
	return c
}

func (c *controller) start() {
	c.t.Helper()
	s, err := store.Open(context.Background(), store.Options{Dir: c.dir, Logger: slog.New(slog.DiscardHandler)})
	check(c.t, err)
	c.store = s
	c.join("first")
	c.stop = func() {
		c.leave()
		s.Close()
	}
}

// peer starts another controller on the same store.
func (c *controller) peer(name string) *controller {
	c.t.Helper()
	peer := &controller{t: c.t, options: c.options, store: c.store}
	peer.join(name)
	c.t.Cleanup(peer.leave)
	return peer
}

func (c *controller) join(name string) {
	c.t.Helper()
	s := c.store
	ctx, cancel := context.WithCancel(context.Background())
	manager := switches.NewManager(s, c.options)
	node := fleet.New(fleet.Options{Store: s, Name: name, Logger: c.options.Logger, BeforeApply: manager.BeforeApply, LateSwitches: manager.Late})
	hosts := &fakeHosts{Node: node}
	node.Attach(hosts)
	var running sync.WaitGroup
	running.Go(func() { node.Run(ctx) })
	running.Go(func() { manager.Run(ctx, hosts) })
	server := httptest.NewServer(api.NewHandler(api.Options{Store: s, Fleet: node, Switches: manager, Logger: c.options.Logger}))
	c.Client, c.hosts = &api.Client{Server: server.URL}, hosts
	c.leave = func() {
		server.Close()
		cancel()
		running.Wait()
	}
	eventually(c.t, "handed the hosts a policy", func() error {
		if hosts.applied.Load() == 0 {
			return io.ErrNoProgress
		}
		return nil
	})
}

func (c *controller) put(name string, config api.SwitchConfig) api.Switch {
	c.t.Helper()
	s, err := c.PutSwitch(c.t.Context(), name, config, api.Wait(patience))
	check(c.t, err)
	return s
}

// await waits for a switch to be in a state, with some text in its error, and to pass any further tests.
func await(t *testing.T, c *api.Client, name string, state api.SwitchState, inError string, tests ...func(api.Switch) bool) (s api.Switch) {
	t.Helper()
	eventually(t, fmt.Sprintf("%s, with %q", state, inError), func() (err error) {
		if s, err = c.Switch(t.Context(), name); err != nil {
			return err
		}
		ok := s.State == state && strings.Contains(s.Error, inError)
		for _, test := range tests {
			ok = ok && test(s)
		}
		if !ok {
			return fmt.Errorf("%+v", s.SwitchStatus)
		}
		return nil
	})
	return s
}

func (c *controller) await(name string, state api.SwitchState, inError string, tests ...func(api.Switch) bool) api.Switch {
	c.t.Helper()
	return await(c.t, c.Client, name, state, inError, tests...)
}

func (c *controller) apply(name string, config api.SwitchConfig) api.Switch {
	c.t.Helper()
	s := c.put(name, config)
	if s.State != api.SwitchApplied {
		c.t.Fatalf("switch %s is %s: %s", name, s.State, s.Error)
	}
	return s
}

func (c *controller) remove(name string) {
	c.t.Helper()
	left, err := c.DeleteSwitch(c.t.Context(), name, false, api.Wait(patience))
	check(c.t, err)
	if left.Deleting {
		c.t.Fatalf("switch %s was not restored: %s", name, left.Error)
	}
}

func (c *controller) patchPolicy(field string, value any) {
	c.t.Helper()
	_, _, err := c.PatchPolicy(c.t.Context(), map[string]any{field: value})
	check(c.t, err)
}

func repaired(times int) func(api.Switch) bool {
	return func(s api.Switch) bool { return s.Repairs == times && !s.LastDrift.IsZero() }
}

func small(dscps ...int) func(api.Switch) bool {
	return func(s api.Switch) bool { return cmp.Equal(s.SmallDSCPs, dscps) }
}
