//go:build integration

package openflow

import (
	"os"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestHostRunsTheReleaseAskedFor(t *testing.T) {
	s := scene.New(t)
	version := s.AwaitState(api.BridgeTagging).OVSVersion
	if asked := os.Getenv(ovs.Variable); version == "" || !strings.HasPrefix(version, asked) {
		t.Fatalf("asked for release %q, and the host reports %q", asked, version)
	}
	for _, command := range []string{
		"ovs-appctl --target ovs-vswitchd version", "ovs-appctl --target ovsdb-server version",
		"ovs-vsctl --version", "ovs-ofctl --version", "ovs-appctl --version", "ovsdb-tool --version",
	} {
		words := strings.Fields(command)
		s.Check(scene.Contains(s.Host.Run(words[0], words[1:]...), "(Open vSwitch) "+version))
		s.Check(scene.Contains(s.Host.Run("sh", "-c", command), "(Open vSwitch) "+version))
	}
}
