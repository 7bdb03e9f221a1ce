package controller_test

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/lab/controllertest"
	"github.com/smallfirst/smallfirst/internal/status"
)

func turnedAway(c *controllertest.Controller) string {
	var all []string
	for _, host := range c.TurnedAway() {
		all = append(all, host.Name+" "+host.Problem.Code)
	}
	return strings.Join(all, ", ")
}

func awaitTurnedAway(r *rig, c *controllertest.Controller, want string) {
	r.Eventually(func() error { return equal("turned away", turnedAway(c), want) })
}

func TestHostBeyondTheLimitIsTurnedAway(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c := r.StartController("192.0.2.1", controller.Options{MaxHosts: 1})
		first, second := r.AddHost("hv1", 1), r.AddHost("hv2", 1)
		first.Connect(c.Manager)
		first.Becomes(status.BridgeTagging)
		second.Connect(c.Manager)
		awaitTurnedAway(r, c, "hv2 too_many_hosts")
		r.Check(cmp.Or(
			equal("Controller rows", len(second.Database().Controllers), 0),
			equal("managers", modesOfManagers(second), "map[tcp:192.0.2.1:6640:out-of-band]"),
			equal("remedy", c.TurnedAway()[0].Problem.Remedy, "restart smallfirst serve with a higher --max-hosts")))

		c.Stop()
		c = r.StartController("192.0.2.1", controller.Options{MaxHosts: 2})
		first.Becomes(status.BridgeTagging)
		second.Becomes(status.BridgeTagging)
		r.Check(equal("turned away", turnedAway(c), ""))
	})
}

func TestDuplicateNameEndsWithItsCause(t *testing.T) {
	for name, end := range map[string]func(twin *controllertest.Host){
		"renamed":      func(twin *controllertest.Host) { twin.Do("set open_vswitch . external_ids:system-id=hv2") },
		"switched off": func(twin *controllertest.Host) { twin.Disconnect() },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				c, h := r.Tagging()
				twin := r.AddHost(h.Name, 1)
				twin.Connect(c.Manager)
				h.Becomes(status.BridgeTagging, "duplicate_name")
				r.Check(cmp.Or(equal("turned away", turnedAway(c), "hv1 duplicate_name"), equal("address", h.Status().Address, "198.51.100.1")))
				end(twin)
				h.Settles(status.BridgeTagging)
				r.Check(equal("turned away", turnedAway(c), ""))
			})
		})
	}
}

func TestHostReplacesItsOwnDeadConnection(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		// The fake gives every host's first row the same UUID, so this is the host again.
		again := r.AddHost(h.Name, 1)
		again.Dial = h.Dial
		again.Connect(c.Manager)
		synctest.Wait()
		h.Disconnect()
		again.Settles(status.BridgeTagging)
		r.Check(cmp.Or(equal("guests", len(again.Status().Bridges[0].Guests), 1), equal("rejected peers", c.Stats().RejectedPeers, 0)))
	})
}

func TestHostWithABadNameIsTurnedAwayUntilItIsRenamed(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.StartController("192.0.2.1", controller.Options{}), r.AddHost(strings.Repeat("x", 1000), 1)
		h.Connect(c.Manager)
		awaitTurnedAway(r, c, " bad_name")
		h.Do("set open_vswitch . external_ids:system-id=hv1")
		h.Name = "hv1"
		h.Becomes(status.BridgeTagging)
		r.Check(equal("turned away", turnedAway(c), ""))
	})
}

func TestStrangersAreRememberedWithinBoundsAndThenForgotten(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		c, h := r.Tagging()
		visit := func(from, words string) {
			conn, err := r.Dialer(from)(t.Context(), "tcp", c.Manager)
			r.Check(err)
			defer conn.Close()
			if words != "" {
				// Unlike a network, the pipe has no room for the controller's greeting.
				go func() { _, _ = io.WriteString(conn, words) }()
				_, _ = io.Copy(io.Discard, conn)
			}
		}
		visit("203.0.113.1", "")
		synctest.Wait()
		r.Check(equal("turned away, after a health check", turnedAway(c), ""))

		const strangers, kept = 1100, 1000
		for i := range strangers {
			visit(fmt.Sprintf("2001:db8::%x", i), "GET / HTTP/1.1\r\n")
		}
		synctest.Wait()
		r.Check(cmp.Or(equal("strangers", strings.Count(turnedAway(c), "not_ovsdb"), kept), h.Is(status.BridgeTagging)))
		time.Sleep(30 * time.Second)
		r.Check(equal("turned away", turnedAway(c), ""))
	})
}

// certify makes a certificate that is its own CA.
func certify(r *rig, name string, pool *x509.CertPool) []tls.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	r.Check(err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{"controller"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	r.Check(err)
	parsed, err := x509.ParseCertificate(der)
	r.Check(err)
	pool.AddCert(parsed)
	return []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}
}

func TestHostNeedsACertificateInItsOwnName(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		pool := x509.NewCertPool()
		server := &tls.Config{Certificates: certify(r, "controller", pool), ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert}
		client := &tls.Config{Certificates: certify(r, "hv1 id:0123", pool), RootCAs: pool, ServerName: "controller"}
		c := r.StartController("192.0.2.1", controller.Options{TLS: server})

		plain := r.AddHost("hv0", 1)
		plain.Connect(c.Manager)
		awaitTurnedAway(r, c, " tls_handshake")
		plain.Disconnect()
		awaitTurnedAway(r, c, "")

		h := r.AddHost("packaged", 1)
		dial := h.Dial
		h.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			return tls.Client(conn, client), err
		}
		h.Connect(c.Manager)
		awaitTurnedAway(r, c, "packaged wrong_certificate")
		r.Check(equal("the remedy names the certified host", strings.HasPrefix(c.TurnedAway()[0].Problem.Remedy, "id=hv1;"), true))
		h.Do("set open_vswitch . external_ids:system-id=hv1")
		h.Name = "hv1"
		h.Settles(status.BridgeTagging)
		r.Check(equal("turned away", turnedAway(c), ""))
		for _, row := range h.Database().Controllers {
			r.Check(equal("target", row.Target, "ssl:192.0.2.1:6653"))
		}
	})
}
