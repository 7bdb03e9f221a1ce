//go:build integration

package fleet_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/apitest"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

// pki is a pair of certificate authorities made by ovs-pki.
type pki struct {
	lab *lab.Lab
	dir string
}

func newPKI(l *lab.Lab) pki {
	p := pki{l, l.Dir("pki")}
	p.run("init")
	return p
}

func (p pki) run(args ...string) {
	p.lab.Management.Run("env", append([]string{"-C", p.dir, "ovs-pki", "--dir", p.path("ca"), "--log", p.path("log")}, args...)...)
}

func (p pki) path(name string) string { return filepath.Join(p.dir, name) }

// dial points a host at a controller, showing the certificate of the given name.
func (p pki) dial(h host, name string, trusted pki, c *lab.Controller) {
	h.Host.Vsctl("set-ssl", p.path(name+"-privkey.pem"), p.path(name+"-cert.pem"), trusted.path("ca/controllerca/cacert.pem"))
	h.Host.Vsctl("set", "bridge", h.Name, "external_ids:smallfirst=true")
	h.Host.Vsctl("set-manager", strings.Replace(c.ManagerTarget(), "tcp:", "ssl:", 1))
}

func TestOnlyAHostWithItsOwnCertificateIsServed(t *testing.T) {
	l := labtest.New(t)
	ours, theirs := newPKI(l), newPKI(l)
	ours.run("req+sign", "controller", "controller")
	ours.run("req+sign", "hv1", "switch")
	ours.run("-u", "req+sign", "hv2", "switch")
	theirs.run("req+sign", "hv2", "switch")
	machine := l.NewController()
	machine.Serve("--ovs-cert", ours.path("controller-cert.pem"), "--ovs-key", ours.path("controller-privkey.pem"),
		"--ovs-ca", ours.path("ca/switchca/cacert.pem"))
	c := controller{machine, &api.Client{HTTP: machine.Client}}

	hv1, hv2 := addHost(l, "hv1"), addHost(l, "hv2")
	ours.dial(hv1, "hv1", ours, machine)
	c.awaitTagging(t, l, "hv1")
	if targets := hv1.openFlowTargets(); !strings.HasPrefix(targets, "ssl:") {
		t.Errorf("the bridge dials %s", targets)
	}
	checkTraffic := hv1.watchTraffic(t)

	for _, attempt := range []struct {
		name, reason string
		dial         func()
	}{
		{"no TLS", "TLS handshake", func() { hv2.Host.SetManager(machine) }},
		{"another authority's certificate", "unknown authority", func() { theirs.dial(hv2, "hv2", ours, machine) }},
		{"hv1's name with its own certificate", "its certificate is for", func() {
			hv2.Host.Vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv1")
			ours.dial(hv2, "hv2", ours, machine)
		}},
	} {
		before := len(machine.Log())
		attempt.dial()
		l.Eventually("the controller to refuse a host with "+attempt.name, func() error {
			if news := machine.Log()[before:]; !strings.Contains(news, attempt.reason) {
				return fmt.Errorf("it has logged only %q", news)
			}
			return nil
		})
		hosts := must(c.api.Hosts(t.Context(), api.HostQuery{})).Items
		if len(hosts) != 1 || !strings.Contains(hosts[0].Address, hv1.Host.Address.String()) || hv2.openFlowTargets() != "" {
			t.Fatalf("with %s, the hosts are %+v and the bridge dials %q", attempt.name, hosts, hv2.openFlowTargets())
		}
		hv2.Host.Vsctl("del-manager")
	}

	hv2.Host.Vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv2")
	ours.dial(hv2, "hv2", ours, machine)
	c.awaitTagging(t, l, "hv1", "hv2")
	checkTraffic()
}

func TestRESTOverTLSWithTokensThatChangeOnHangup(t *testing.T) {
	l := labtest.New(t)
	c, dir := l.NewController(), l.Dir("secrets")
	cert, key, tokens := dir+"/cert.pem", dir+"/key.pem", dir+"/tokens"
	c.Run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1",
		"-subj", "/CN=controller", "-addext", "subjectAltName=IP:"+c.Address.String(), "-keyout", key, "-out", cert)
	issue := func(name string) (secret string) {
		line := must(c.CLI("token", name, "--role", "write"))
		l.Check(os.WriteFile(tokens, []byte(line), 0o600))
		return strings.Fields(line)[2]
	}
	first := issue("first")

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(cert)))
	c.URL = fmt.Sprintf("https://%s:8470", c.Address)
	c.Client = &http.Client{Transport: &http.Transport{DialContext: l.Management.DialContext, TLSClientConfig: &tls.Config{RootCAs: roots}}}
	c.Serve("--listen", c.Address.String()+":8470", "--tls-cert", cert, "--tls-key", key, "--tokens-file", tokens,
		"--ovsdb-listen", "127.0.0.1:6640", "--openflow-listen", "127.0.0.1:6653")

	if _, err := c.CLI("policy", "--server", c.URL); err == nil || !strings.Contains(err.Error(), "--ca names the CA") {
		t.Errorf("without the CA: %v", err)
	}
	if _, err := c.CLI("policy", "--server", c.URL, "--ca", cert); err == nil || !strings.Contains(err.Error(), "SMALLFIRST_TOKEN") {
		t.Errorf("without a token: %v", err)
	}
	c.Env = append(c.Env, "SMALLFIRST_TOKEN="+first)
	must(c.CLI("policy", "set", "--mode", "observe", "--server", c.URL, "--ca", cert))
	if log := c.Log(); !strings.Contains(log, "who=first") || strings.Contains(log, first) {
		t.Errorf("the log is:\n%s", log)
	}

	client := api.Client{Server: c.URL, Token: issue("second"), HTTP: apitest.Checked(t, c.Client, c.URL)}
	c.Signal(syscall.SIGHUP)
	l.Eventually("the new token to be accepted", func() error {
		_, err := client.Policy(t.Context())
		return err
	})
	client.Token = first
	_, err := client.Policy(t.Context())
	if problem, ok := errors.AsType[*api.Problem](err); !ok || problem.Status != http.StatusUnauthorized {
		t.Errorf("the old token: %v", err)
	}
}
