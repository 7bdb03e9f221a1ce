//go:build integration

package openflow

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// awaitLetIn waits until a host has the name that its next start will give it too, and nobody is turned away.
func awaitLetIn(s *scene.Scene, host *lab.Host) {
	name, err := os.ReadFile(filepath.Join(host.RunDir, "openvswitch", "system-id.conf"))
	s.Check(err)
	s.Eventually(host.Name+" is let in", func() error {
		described, err := s.API.Host(s.Context(), strings.TrimSpace(string(name)))
		if err == nil && (!described.Connected || described.Address != host.Address.String()) {
			err = fmt.Errorf("it is %+v", described)
		}
		return err
	})
	s.Eventually("nobody is turned away", func() error { return scene.Same(fmt.Sprint(turnedAway(s)), "[]") })
}

func TestControlRemediesLetInAHostWithABadName(t *testing.T) {
	s := scene.New(t)
	for code, name := range map[string]string{"duplicate_name": "hv1", "bad_name": ".."} {
		host := s.AddHost(code)
		host.Vsctl("set", "open_vswitch", ".", "external_ids:system-id="+name)
		bridge := host.AddBridge("br0")
		bridge.Enrol(s.Controller)
		problem := awaitTurnedAway(s, host, code)
		awaitNoHiddenFlows(s, bridge)
		if code == "duplicate_name" {
			awaitReported(s, code, host.Address.String())
		}
		followRemedy(s, host, problem)
		awaitLetIn(s, host)
		awaitHealthy(s)
	}
}

func TestControlRemediesLetInAHostOverTLS(t *testing.T) {
	s := scene.Cabled(t)
	dir := s.Dir("pki")
	path := func(name string) string { return filepath.Join(dir, name) }
	s.Management.Run("env", "-C", dir, "sh", "-ec", `
		issue() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=$name -keyout $name.key -out $name.pem "$@"; }
		issue ca; issue stranger
		issue controller -CA ca.pem -CAkey ca.key; issue hv1 -CA ca.pem -CAkey ca.key`)
	show := func(name string) { s.Host.Vsctl("set-ssl", path(name+".key"), path(name+".pem"), path("ca.pem")) }
	dialTLS := func() {
		s.Host.Vsctl("del-manager")
		s.Host.Vsctl("set-manager", strings.Replace(s.Controller.ManagerTarget(), "tcp:", "ssl:", 1))
	}

	show("stranger")
	dialTLS()
	s.Check(scene.Contains(awaitTurnedAway(s, s.Host, "not_ovsdb").Remedy, "use a tcp: manager"))
	s.Enrol()
	s.Eventually("nobody is turned away", func() error { return scene.Same(fmt.Sprint(turnedAway(s)), "[]") })

	s.Check(s.Controller.Stop())
	s.Controller.Serve("--ovs-cert", path("controller.pem"), "--ovs-key", path("controller.key"), "--ovs-ca", path("ca.pem"))
	s.Check(scene.Contains(awaitTurnedAway(s, s.Host, "tls_handshake").Remedy, "use an ssl: manager"))
	dialTLS()
	s.Eventually("the certificate is blamed", func() error {
		return scene.Contains(awaitTurnedAway(s, s.Host, "tls_handshake").Message, "certificate")
	})

	// A package names its host with a UUID.
	s.Host.Vsctl("set", "open_vswitch", ".", `external_ids:system-id="0b9f3c1e-5a77-4c0d-9d55-7e1f2a3b4c5d"`)
	show("hv1")
	dialTLS()
	followRemedy(s, s.Host, awaitTurnedAway(s, s.Host, "wrong_certificate"))
	awaitLetIn(s, s.Host)
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
}
