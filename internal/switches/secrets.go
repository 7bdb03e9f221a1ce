package switches

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/textfile"
)

const maxSecretBytes = 1 << 20

// Secrets are the places that a switch's credentials may refer to. Whoever can register a switch can
// have them sent to an address of their choice, so the zero value allows none.
type Secrets struct {
	// Dir holds the files that file:NAME may name.
	Dir string
	// EnvPrefix begins the variables that env:NAME may name.
	EnvPrefix string
}

// check refuses a reference to a place that is not allowed. Its errors never repeat a reference,
// which may be a secret that was entered by mistake.
func (s Secrets) check(c spec.SwitchCredentials) error {
	for _, ref := range [][2]string{{"password_ref", c.Password}, {"ca_ref", c.CA}, {"cert_ref", c.Cert}, {"key_ref", c.Key}} {
		if ref[1] == "" {
			continue
		}
		if _, _, err := s.locate(ref[1]); err != nil {
			return driver.FieldErrorf("credentials."+ref[0], "%v", err)
		}
	}
	return nil
}

func (s Secrets) locate(ref string) (kind, name string, err error) {
	kind, name, _ = strings.Cut(ref, ":")
	switch {
	case name == "" || (kind != "file" && kind != "env"):
		return "", "", errors.New("must be file:NAME or env:NAME, never the secret itself")
	case kind == "env" && s.EnvPrefix == "":
		return "", "", errors.New("names a variable, but the server has no --switch-secrets-env-prefix")
	case kind == "env" && !strings.HasPrefix(name, s.EnvPrefix):
		return "", "", fmt.Errorf("must name a variable that begins with %s", s.EnvPrefix)
	case kind == "env":
		return kind, name, nil
	case s.Dir == "":
		return "", "", errors.New("names a file, but the server has no --switch-secrets-dir")
	}
	if dir, err := filepath.Abs(s.Dir); err == nil {
		name = strings.TrimPrefix(name, dir+string(filepath.Separator))
	}
	if !filepath.IsLocal(name) {
		return "", "", errors.New("must name a file within the server's --switch-secrets-dir")
	}
	return kind, name, nil
}

func (s Secrets) read(field, ref string) ([]byte, error) {
	if ref == "" {
		return nil, nil
	}
	text, err := s.fetch(ref)
	if err != nil {
		return nil, fmt.Errorf("credentials.%s: %w", field, err)
	}
	return text, nil
}

func (s Secrets) fetch(ref string) ([]byte, error) {
	kind, name, err := s.locate(ref)
	if err != nil {
		return nil, err
	}
	if kind == "env" {
		if value := os.Getenv(name); value != "" {
			return []byte(value), nil
		}
		return nil, fmt.Errorf("the server's environment has no %s", name)
	}
	// OpenInRoot also stops a symbolic link that leads out of the directory.
	file, err := os.OpenInRoot(s.Dir, name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return textfile.ReadFrom(file, name, maxSecretBytes)
}

// resolve reads a switch's secrets afresh, so that a rotated one is used without a restart.
func (s Secrets) resolve(config spec.SwitchConfig) (driver.Login, error) {
	c := config.Credentials
	password, passwordErr := s.read("password_ref", c.Password)
	ca, caErr := s.read("ca_ref", c.CA)
	cert, certErr := s.read("cert_ref", c.Cert)
	key, keyErr := s.read("key_ref", c.Key)
	if err := errors.Join(passwordErr, caErr, certErr, keyErr); err != nil {
		return driver.Login{}, err
	}
	l := driver.Login{
		Username: c.Username,
		Password: strings.TrimSpace(string(password)), // HTTP/2 allows no space around a header's value
		TLS:      &tls.Config{MinVersion: tls.VersionTLS12, ServerName: config.ServerName, InsecureSkipVerify: config.SkipVerify},
	}
	if c.Password != "" && l.Password == "" {
		return driver.Login{}, errors.New("credentials.password_ref: the password is empty")
	}
	if strings.ContainsFunc(l.Password, func(r rune) bool { return r < ' ' || r > '~' }) {
		return driver.Login{}, errors.New("credentials.password_ref: gNMI can carry only one line of printable ASCII")
	}
	if c.CA != "" {
		l.TLS.RootCAs = x509.NewCertPool()
		if !l.TLS.RootCAs.AppendCertsFromPEM(ca) {
			return driver.Login{}, errors.New("credentials.ca_ref: holds no PEM certificate")
		}
	}
	if c.Cert != "" {
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return driver.Login{}, fmt.Errorf("credentials.cert_ref and key_ref: %w", err)
		}
		l.TLS.Certificates = []tls.Certificate{pair}
	}
	return l, nil
}
