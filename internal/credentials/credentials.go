// Package credentials reads certificates, keys and secrets from the files that flags name.
package credentials

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"

	"github.com/smallfirst/smallfirst/internal/textfile"
)

// MaxFileSize bounds a file of credentials, in bytes.
const MaxFileSize = 1 << 20

// TLSFiles name PEM files.
type TLSFiles struct{ Cert, Key, CA string }

// Load returns nil if no file is named.
func (f TLSFiles) Load() (config *tls.Config, err error) {
	if f == (TLSFiles{}) {
		return nil, nil
	}
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.CA != "" {
		if config.RootCAs, err = ReadCA(f.CA); err != nil {
			return nil, err
		}
	}
	if f.Cert == "" {
		return config, nil
	}
	cert, err := readPEM(f.Cert)
	if err != nil {
		return nil, err
	}
	key, err := readPEM(f.Key)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s are not a certificate and its key: %w", f.Cert, f.Key, err)
	}
	config.Certificates = []tls.Certificate{pair}
	return config, nil
}

func readPEM(path string) ([]byte, error) {
	text, err := textfile.Read(path, MaxFileSize)
	// A block that was pasted from a page or a YAML file is indented.
	var lines []byte
	for line := range strings.Lines(string(text)) {
		lines = fmt.Appendln(lines, strings.Trim(line, " \t\n\ufeff"))
	}
	return lines, err
}

// ReadCA returns the certificates in a PEM file.
func ReadCA(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}

// ReadSecret returns the text of a file, without the space around it. It refuses an empty one.
func ReadSecret(path string) (string, error) {
	text, err := textfile.Read(path, MaxFileSize)
	secret := strings.TrimSpace(string(text))
	if err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return secret, err
}
