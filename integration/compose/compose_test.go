//go:build integration

// Package compose_test brings the Compose testbed up as a user does, under a project name, an image
// and a subnet of its own.
package compose_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/fleet/fleettest"
	"github.com/smallfirst/smallfirst/internal/lab/sandbox"
	"github.com/smallfirst/smallfirst/policy"
)

// patience allows for a first run's debootstrap.
const patience = 15 * time.Minute

type testbed struct {
	t         *testing.T
	project   string
	dir       string
	variables []string
	client    *api.Client
}

func TestCompose(t *testing.T) {
	// The second testbed finds the first one's image built.
	project := fmt.Sprint("smallfirst-test-", os.Getpid())
	t.Cleanup(func() { (&testbed{t: t}).run("docker", "rmi", "--force", project) })
	t.Run("tags and queues", func(t *testing.T) { tagsAndQueues(t, up(t, project, "")) })
	t.Run("the cluster outlives a controller and an etcd member", func(t *testing.T) { outlivesLosses(t, up(t, project, "cluster")) })
}

func up(t *testing.T, project, profile string) *testbed {
	b := &testbed{t: t, project: project, dir: sandbox.SourceTree(t), variables: []string{
		"COMPOSE_PROJECT_NAME=" + project, "COMPOSE_PROFILES=" + profile, "BASE_IMAGE=debootstrap",
		"TESTBED_IMAGE=" + project, fmt.Sprint("TESTBED_NET=198.18.", 100+os.Getpid()%100), "TESTBED_PORT=",
	}}
	t.Cleanup(func() {
		if t.Failed() {
			for id := range strings.FieldsSeq(b.containers()) {
				t.Log(b.run("docker", "logs", "--tail", "15", id))
			}
		}
		b.run("make", "compose-down")
		if left := b.containers(); left != "" {
			t.Errorf("containers are left: %s", left)
		}
	})
	output := b.run("make", "compose")
	address := regexp.MustCompile(`dashboard is at (http://127\.0\.0\.1:\d+)/`).FindStringSubmatch(output)
	if address == nil {
		t.Fatalf("no address on loopback was announced:\n%s", output)
	}
	b.client = &api.Client{Server: address[1]}
	return b
}

func (b *testbed) run(name string, args ...string) string {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env = b.dir, append(os.Environ(), b.variables...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		b.t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (b *testbed) containers(filters ...string) string {
	return b.run("docker", append([]string{"ps", "--all", "--quiet", "--filter", "label=com.docker.compose.project=" + b.project}, filters...)...)
}

func (b *testbed) container(service string) string {
	return b.containers("--filter", "label=com.docker.compose.service="+service)
}

func (b *testbed) shell(service, script string) string {
	b.t.Helper()
	return b.run("docker", "exec", b.container(service), "bash", "-ec", script)
}

// carriesBothTags starts the traffic that "make compose" suggests, and looks at the switch's far port.
func (b *testbed) carriesBothTags() {
	b.t.Helper()
	b.shell("hv1", `ip netns exec web-1 ping -i 0.1 -w 120 web-2 &>/dev/null &
		ip netns exec batch-1 iperf3 -c batch-2 -C cubic -t 120 &>/dev/null &`)
	b.shell("hv2", `timeout 60 tcpdump -nc 1 -i uplink 'src web-1 and ip[1] = 0xb8'
		timeout 60 tcpdump -nc 1 -i uplink 'src batch-1 and greater 1000 and ip[1] = 0'`)
}

func tagsAndQueues(t *testing.T, b *testbed) {
	b.carriesBothTags()
	fleettest.Eventually(t, "batch-1 is large", func() bool {
		page, err := b.client.Pairs(t.Context(), api.PairQuery{Class: policy.Large})
		return err == nil && slices.ContainsFunc(page.Items, func(p api.Pair) bool { return p.Source == "batch-1" && p.Destination == "batch-2" })
	})
	bothUsed := func(service, port string) bool {
		return len(regexp.MustCompile(`class htb 1:[12] .*\s+Sent [1-9]`).FindAllString(b.shell(service, "tc -s class show dev "+port), -1)) == 2
	}
	fleettest.Eventually(t, "the host and the switch use both queues", func() bool { return bothUsed("hv1", "uplink") && bothUsed("tor", "hv2") })

	const ping = "ip netns exec web-1 ping -q -i 0.02 -c 100 web-2 | tail -2"
	t.Log("beside bulk, with smallfirst:", b.shell("hv1", ping))
	b.shell("hv1", "ovs-vsctl remove bridge br0 external_ids smallfirst")
	b.shell("hv2", "timeout 60 tcpdump -nc 1 -i uplink 'src web-1 and ip[1] = 0'")
	t.Log("and without:", b.shell("hv1", ping))
}

func outlivesLosses(t *testing.T, b *testbed) {
	fleettest.Eventually(t, "three controllers have joined", func() bool {
		fleet, err := b.client.Summary(t.Context())
		return err == nil && len(fleet.Controllers) == 3
	})
	host, err := b.client.Host(t.Context(), "hv1")
	if err != nil {
		t.Fatal(err)
	}
	survivor := "controller1"
	if host.Controller == survivor {
		survivor = "controller2"
	}
	b.run("docker", "kill", b.container(host.Controller), b.container("etcd2"))
	b.shell(survivor, `export SMALLFIRST_SERVER=http://127.0.0.1:8470
		until smallfirst policy set --rate 2Mbit; do ((SECONDS < 60)); sleep 0.5; done`)
	b.shell("hv1", `until ovs-ofctl -O OpenFlow15 dump-meters sf-br0 | grep -w rate=2000; do ((SECONDS < 60)); sleep 0.2; done`)
	b.carriesBothTags()
}
