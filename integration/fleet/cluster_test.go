//go:build integration

package fleet_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/server/v3/etcdmain"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/apitest"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

// TestMain lets the test binary run as etcd, through the function that etcd's own main calls.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "etcd" {
		os.Args = os.Args[1:]
		etcdmain.Main(os.Args)
		return
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// controller has a client whose traffic is held against the OpenAPI document.
type controller struct {
	*lab.Controller
	api *api.Client
}

func addController(t *testing.T, l *lab.Lab, args ...string) controller {
	c := l.NewController()
	c.Serve(append([]string{"--insecure", "--name", c.Name}, args...)...)
	return controller{c, &api.Client{Server: c.URL, HTTP: apitest.Checked(t, c.Client, c.URL)}}
}

// cluster is three etcd processes with default timing, and controllers that share them.
type cluster struct {
	*lab.Lab
	t           *testing.T
	etcdMachine *lab.Machine
	etcd        []*lab.Process
	controllers []controller
}

func newCluster(t *testing.T, controllers int) *cluster {
	c := &cluster{Lab: labtest.New(t), t: t}
	c.etcdMachine = c.AddMachine("etcd")
	var clients, peers, members []string
	for i := range 3 {
		clients = append(clients, fmt.Sprintf("http://%s:%d", c.etcdMachine.Address, 2379+2*i))
		peers = append(peers, fmt.Sprintf("http://127.0.0.1:%d", 2380+2*i))
		members = append(members, fmt.Sprintf("m%d=%s", i, peers[i]))
	}
	for i := range 3 {
		c.etcd = append(c.etcd, c.etcdMachine.Start(must(os.Executable()), "etcd", "--log-level", "error",
			"--name", fmt.Sprint("m", i), "--data-dir", c.Dir("etcd"), "--initial-cluster", strings.Join(members, ","),
			"--listen-client-urls", clients[i], "--advertise-client-urls", clients[i],
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i]))
	}
	for range controllers {
		c.controllers = append(c.controllers, addController(t, c.Lab, "--etcd", strings.Join(clients, ",")))
	}
	return c
}

// host has one guest, and a machine at the far end of its uplink.
type host struct {
	*lab.Bridge
	guest *lab.Guest
	far   *lab.Endpoint
}

func addHost(l *lab.Lab, name string, controllers ...controller) host {
	bridge := l.AddHost(name).AddBridge("br0")
	h := host{bridge, bridge.AddGuest(name + "-vm"), bridge.AddUplink("eth0")}
	var targets []*lab.Controller
	for _, c := range controllers {
		targets = append(targets, c.Controller)
	}
	if len(targets) > 0 {
		bridge.Enrol(targets...)
	}
	return h
}

// tagging returns a host's owner, if the controller sees the host tagging at its newest revision.
func (c controller) tagging(t *testing.T, name string) (owner string, _ error) {
	rollout, err := c.api.Rollout(t.Context(), 0, 0)
	if err != nil {
		return "", err
	}
	if !slices.Contains(rollout.Hosts, api.HostRollout{Name: name, State: api.Confirmed, AppliedRevision: rollout.Revision}) {
		return "", fmt.Errorf("the rollout is %+v", rollout)
	}
	h, err := c.api.Host(t.Context(), name)
	if err == nil && (!h.Connected || len(h.Bridges) != 1 || h.Bridges[0].State != api.BridgeTagging || len(h.Bridges[0].Guests) == 0) {
		err = fmt.Errorf("the host is %+v", h)
	}
	return h.Controller, err
}

func (c controller) awaitTagging(t *testing.T, l *lab.Lab, names ...string) {
	for _, name := range names {
		l.Eventually(name+" to be tagging", func() error {
			_, err := c.tagging(t, name)
			return err
		})
	}
}

// settledOwner waits until all controllers have named the same owner for longer than a move takes.
func (c *cluster) settledOwner(h host) (owner controller, others []controller) {
	var name string
	var since time.Time
	c.Eventually(h.Host.Name+" to settle with one owner", func() error {
		for _, witness := range c.controllers {
			if seen, err := witness.tagging(c.t, h.Host.Name); err != nil || seen != name {
				name, since = seen, time.Now()
				return fmt.Errorf("%s says %q: %w", witness.Name, seen, err)
			}
		}
		if time.Since(since) < 1500*time.Millisecond {
			return errors.New("it has only just moved")
		}
		return nil
	})
	i := slices.IndexFunc(c.controllers, func(c controller) bool { return c.Name == name })
	return c.controllers[i], slices.Delete(slices.Clone(c.controllers), i, i+1)
}

// awaitTakeover returns the time until the host is tagging under another owner.
func (c *cluster) awaitTakeover(h host, former, witness controller) time.Duration {
	return c.Eventually("another controller to take "+h.Host.Name, func() error {
		if strings.Contains(h.openFlowTargets(), former.Address.String()+":") {
			return errors.New("the bridge still dials its former owner")
		}
		owner, err := witness.tagging(c.t, h.Host.Name)
		if owner == former.Name {
			return errors.New("the former owner is still listed")
		}
		return err
	})
}

func (h host) openFlowTargets() string { return h.Host.Vsctl("get-controller", h.Name) }

// setRate repeats a write until it is confirmed, since etcd may be electing a leader.
func (c controller) setRate(t *testing.T, l *lab.Lab, kbps int) {
	l.Eventually("a new rate to be confirmed", func() error {
		_, receipt, err := c.api.PatchPolicy(t.Context(), map[string]any{"rate_bps": 1000 * kbps}, api.Wait(20*time.Second))
		if len(receipt.Laggards) > 0 {
			return fmt.Errorf("laggards: %+v", receipt.Laggards)
		}
		return err
	})
}

func (h host) hasRate(kbps int) error {
	if meters := h.Host.Ofctl("dump-meters", "sf-"+h.Name); !strings.Contains(meters, fmt.Sprintf("rate=%d ", kbps)) {
		return fmt.Errorf("%s has no meter of %d kbit/s:\n%s", h.Host.Name, kbps, meters)
	}
	return nil
}

// quietly is so slow that no pause of a loaded machine can bunch it into a burst.
var quietly = lab.Traffic{Size: 8, Interval: 10 * time.Millisecond}

// watchTraffic sends until the returned function is called, which checks that all arrived as small.
func (h host) watchTraffic(t *testing.T) (check func()) {
	wire, stream := h.far.Capture(), h.guest.Stream(h.far, quietly)
	return func() {
		t.Helper()
		delivery := stream.Stop()
		labtest.Delivered(t, delivery)
		labtest.Tagged(t, wire.Take().From(h.guest).To(h.far), 46)
		t.Logf("%s: %d packets sent, %d lost", h.Host.Name, delivery.Sent, delivery.Lost())
	}
}
