//go:build integration

package fabric

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/switches"
)

// selfSigned returns a certificate for a name, and its key, as PEM.
func selfSigned(t *testing.T, name string) (cert, key string) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = name
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

func TestTLSIsVerifiedAndSecretsStaySecret(t *testing.T) {
	t.Parallel()
	const right, wrong = "right-Xk29vq", "wrong-Pm41zt"
	secrets := t.TempDir()
	write := func(name, text string) { check(t, os.WriteFile(filepath.Join(secrets, name), []byte(text), 0o600)) }
	cert, key := selfSigned(t, "tor.example")
	write("device.pem", cert+key)
	write("ca.pem", cert)
	write("password", wrong)

	m := models()[1]
	d := startFakeDevice(t, m.driver, m.inUse, "-cert", filepath.Join(secrets, "device.pem"), "-password", right)
	c := startController(t, switches.Options{Secrets: switches.Secrets{Dir: secrets}})
	var shown []any
	try := func(config api.SwitchConfig, wantError string) {
		t.Helper()
		s := c.put("tor", config)
		if s.State != api.SwitchFailed || !strings.Contains(s.Error, wantError) {
			t.Errorf("the switch is %s: %s; want %q", s.State, s.Error, wantError)
		}
		_, err := c.PlanSwitch(t.Context(), "tor", nil)
		backup, _ := c.Backup(t.Context())
		shown = append(shown, s, err, backup)
	}
	config := m.config(d)
	config.Insecure, config.ServerName = false, "tor.example"
	config.Credentials = api.SwitchCredentials{Username: "admin", Password: "file:password"}
	try(config, "unknown authority")
	config.Credentials.CA, config.ServerName = "file:ca.pem", "other.example"
	try(config, "not other.example")
	config.ServerName = "tor.example"
	try(config, "wrong password [[redacted]]")

	write("password", "\ufeff"+right+"\r\n")
	shown = append(shown, c.await("tor", api.SwitchApplied, ""), c.log.String())
	config.Credentials.CA, config.ServerName, config.SkipVerify = "", "", true
	c.apply("tor", config)

	everything, err := json.Marshal(shown)
	check(t, err)
	check(t, filepath.WalkDir(c.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "db" {
			var stored []byte
			stored, err = os.ReadFile(path)
			everything = append(everything, stored...)
		}
		return err
	}))
	if text := string(everything); strings.Contains(text, right) || strings.Contains(text, wrong) {
		t.Error("a password is in a reply, the log or the store")
	}
}
