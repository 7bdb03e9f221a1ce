//go:build integration

package ebpf

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

func TestOneFleetHasBothEngines(t *testing.T) {
	first := scene.New(t)
	second := onUserspace(first)
	second.Enrol()
	awaitEngine(first, status.EngineEBPF)
	awaitEngine(second, status.EngineOpenFlow)
	scenes, wait := []*scene.Scene{first, second}, api.Wait(30*time.Second)

	_, receipt, err := first.API.PatchPolicy(t.Context(), map[string]any{"small_dscp": 34, "idle_ms": 600_000}, wait)
	first.Check(err)
	rollout, err := first.API.Rollout(t.Context(), receipt.Revision, 0)
	first.Check(err)
	for _, s := range scenes {
		if !slices.Contains(rollout.Hosts, api.HostRollout{Name: s.Host.Name, State: api.Confirmed, AppliedRevision: receipt.Revision}) {
			t.Errorf("%s has not confirmed: %+v", s.Host.Name, rollout)
		}
		s.Introduce(s.VM1, s.Far, false)
		s.Introduce(s.VM1, s.Far, true)
		labtest.Delivered(t, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
		labtest.Tagged(t, s.Sent(s.VM1), 34)

		_, err = s.API.PutVM(t.Context(), policy.VM{ID: "db-" + s.Host.Name, Addresses: []netip.Addr{s.Far.IPv4, s.Far.IPv6}}, wait)
		s.Check(err)
	}

	_, err = first.API.PutOverride(t.Context(), policy.Override{Name: "pin", VMs: []string{"vm1", "hv2-vm"}, Pin: policy.Large}, wait)
	first.Check(err)
	for _, s := range scenes {
		s.Settle()
		labtest.Delivered(t, s.VM1.Send(s.Far, s.Few(lab.UDP, false)))
		labtest.Tagged(t, s.Sent(s.VM1), large)
	}
	page, err := first.API.Pairs(t.Context(), api.PairQuery{})
	first.Check(err)
	var pairs []string
	for _, pair := range page.Items {
		pairs = append(pairs, fmt.Sprintln(pair.Host, pair.Source, pair.Destination, pair.Class, pair.Override))
	}
	slices.Sort(pairs)
	first.Check(scene.Same(strings.Join(pairs, ""), "hv1 vm1 db-hv1 large pin\nhv2 hv2-vm db-hv2 large pin\n"))
}

// withoutController is a host with one guest, for a test that brings its own controllers.
func withoutController(t *testing.T, l *lab.Lab, name string) *scene.Scene {
	l.Datapath = lab.LinuxBridge
	s := &scene.Scene{Lab: l, T: t, Engine: &scene.EBPF{}, Rate: policy.Default().Rate, Host: l.AddHost(name)}
	s.Bridge = s.Host.AddBridge("br0")
	s.VM1, s.Far = s.Bridge.AddGuest(name+"-vm"), s.Bridge.AddUplink("eth0")
	s.Wire = s.Far.Capture()
	return s
}

func ask(s *scene.Scene, c *lab.Controller) {
	s.Controller, s.API = c, &api.Client{Server: c.URL, HTTP: c.Client}
}

func TestAnAgentOutlivesItsOwner(t *testing.T) {
	l := labtest.New(t)
	self, err := os.Executable()
	l.Check(err)
	etcd := l.AddMachine("etcd")
	url := fmt.Sprintf("http://%s:2379", etcd.Address)
	etcd.Start(self, "etcd", "--log-level", "error", "--data-dir", l.Dir("etcd"), "--listen-client-urls", url, "--advertise-client-urls", url)
	controllers := []*lab.Controller{l.NewController(), l.NewController()}
	for _, c := range controllers {
		c.Serve("--insecure", "--name", c.Name, "--etcd", url)
	}
	s := withoutController(t, l, "hv1")
	s.Host.StartAgent(controllers, []*lab.Bridge{s.Bridge})
	awaitTag(s, s.VM1, small)
	s.Classes("eth0")
	stream := s.VM1.Stream(s.Far, quiet())

	for i, fault := range []struct {
		name         string
		strike, mend func(*lab.Controller)
	}{
		{"kill -9", func(c *lab.Controller) { c.Kill() }, func(c *lab.Controller) { c.Restart() }},
		{"SIGSTOP", func(c *lab.Controller) { c.Signal(syscall.SIGSTOP) }, func(c *lab.Controller) { c.Signal(syscall.SIGCONT) }},
	} {
		owner, other := settledOwner(s, controllers)
		ask(s, other)
		start := time.Now()
		fault.strike(owner)
		s.AwaitHost("the other controller has the host", func(h api.Host) bool {
			return h.Controller == other.Name && h.Connected && len(h.Bridges) == 1 && h.Bridges[0].State == api.BridgeTagging
		})
		t.Logf("%s of the owner: the other had the host after %v", fault.name, time.Since(start).Round(time.Millisecond))

		rate := policy.Rate(20+i) * policy.Mbit
		s.Patch(map[string]any{"rate_bps": rate})
		fault.mend(owner)
		settledOwner(s, controllers)
		for _, c := range controllers {
			ask(s, c)
			if pair := s.AwaitPair(s.VM1, s.Far.IPv4, policy.Small); pair.RateBps != rate {
				t.Errorf("after %s, %s lists %+v; want a rate of %v", fault.name, c.Name, pair, rate)
			}
		}
	}
	labtest.Delivered(t, stream.Stop())
	labtest.Tagged(t, s.Sent(s.VM1), small)
}

// settledOwner waits until two controllers have named the same owner for longer than a move takes.
func settledOwner(s *scene.Scene, controllers []*lab.Controller) (owner, other *lab.Controller) {
	name, since := "", time.Now()
	s.Eventually("the host settles with one owner", func() error {
		for _, witness := range controllers {
			ask(s, witness)
			if host, err := s.Status(); err != nil || !host.Connected || host.Controller != name {
				name, since = host.Controller, time.Now()
				return fmt.Errorf("%s says %+v: %w", witness.Name, host, err)
			}
		}
		if time.Since(since) < 1500*time.Millisecond {
			return fmt.Errorf("it has only just moved to %s", name)
		}
		return nil
	})
	if name == controllers[0].Name {
		return controllers[0], controllers[1]
	}
	return controllers[1], controllers[0]
}

func TestAnAgentSpeaksOnlyForTheHostThatItsCertificateNames(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	dir := l.Dir("pki")
	path := func(name string) string { return filepath.Join(dir, name) }
	for _, command := range []string{"init", "req+sign controller controller", "req+sign hv1 switch", "req+sign hv2 switch"} {
		l.Management.Run("env", append([]string{"-C", dir, "ovs-pki", "--dir", path("ca"), "--log", path("log")}, strings.Fields(command)...)...)
	}
	c := l.NewController()
	c.Serve("--ovs-cert", path("controller-cert.pem"), "--ovs-key", path("controller-privkey.pem"), "--ovs-ca", path("ca/switchca/cacert.pem"))
	dial := func(s *scene.Scene, name, certified string) *lab.Agent {
		ask(s, c)
		return s.Host.StartAgent(nil, []*lab.Bridge{s.Bridge}, "--name", name, "--controller", strings.Replace(c.ManagerTarget(), "tcp:", "ssl:", 1),
			"--cert", path(certified+"-cert.pem"), "--key", path(certified+"-privkey.pem"), "--ca", path("ca/controllerca/cacert.pem"))
	}
	hv1, hv2 := withoutController(t, l, "hv1"), withoutController(t, l, "hv2")
	dial(hv1, "hv1", "hv1")
	hv1.AwaitState(api.BridgeTagging)

	for _, name := range []string{"hv1", "hv3"} {
		misnamed := dial(hv2, name, "hv2")
		l.Eventually("the agent is told why it is turned away", func() error { return scene.Contains(misnamed.Log(), "its certificate is for") })
		page, err := hv1.API.Hosts(t.Context(), api.HostQuery{})
		l.Check(err)
		if hosts := page.Items; len(hosts) != 1 || !hosts[0].Connected || !strings.Contains(hosts[0].Address, hv1.Host.Address.String()) {
			t.Errorf("with an agent that calls itself %s, the hosts are %+v", name, hosts)
		}
		hv2.AssertUntouched(hv2.VM1)
		misnamed.Kill()
	}

	dial(hv2, "hv2", "hv2")
	for _, s := range []*scene.Scene{hv1, hv2} {
		s.AwaitState(api.BridgeTagging)
		s.AssertTagging(s.VM1)
	}
}
