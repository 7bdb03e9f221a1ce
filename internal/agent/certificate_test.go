package agent

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// issue makes a certificate with no SAN, as ovs-pki does, or a CA if there is no issuer.
func issue(t *testing.T, name string, issuer *tls.Certificate) (tls.Certificate, credentials.TLSFiles) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IsCA: issuer == nil, BasicConstraintsValid: true}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: private}
	}
	der, signErr := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, public, issuer.PrivateKey)
	leaf, parseErr := x509.ParseCertificate(der)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	dir := t.TempDir()
	files := credentials.TLSFiles{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}
	if err := errors.Join(signErr, parseErr, keyErr,
		os.WriteFile(files.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
		os.WriteFile(files.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600)); err != nil {
		t.Fatal(err)
	}
	return tls.Certificate{Certificate: [][]byte{der}, Leaf: leaf, PrivateKey: private}, files
}

// shake returns the name that a controller with this certificate sees.
func shake(flags credentials.TLSFiles, db *ovsdb.Database, controller tls.Certificate) (string, error) {
	config, err := tlsConfig(flags, db)
	if err != nil {
		return "", err
	}
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{controller}, ClientAuth: tls.RequireAnyClientCert})
	if err != nil {
		return "", err
	}
	defer listener.Close()
	seen := make(chan string, 1)
	go func() {
		defer close(seen)
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			if server := conn.(*tls.Conn); server.Handshake() == nil {
				seen <- server.ConnectionState().PeerCertificates[0].Subject.CommonName
			}
		}
	}()
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: time.Minute}, "tcp", listener.Addr().String(), config)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	return <-seen, nil
}

func TestOnlyAControllerThatTheCAHasSignedIsTrusted(t *testing.T) {
	ca, caFiles := issue(t, "ca", nil)
	otherCA, _ := issue(t, "ca", nil)
	controller, _ := issue(t, "controller", &ca)
	stranger, _ := issue(t, "controller", &otherCA)
	_, own := issue(t, "hv1", &ca)
	_, given := issue(t, "given", &ca)
	db := &ovsdb.Database{SSL: map[ovsdb.UUID]ovsdb.SSL{"row": {Certificate: own.Cert, PrivateKey: own.Key, CACert: caFiles.Cert}}}
	var noFlags credentials.TLSFiles

	if name, err := shake(noFlags, db, controller); name != "hv1" {
		t.Errorf("with Open vSwitch's certificate: %q, %v", name, err)
	}
	if name, err := shake(given, db, controller); name != "given" {
		t.Errorf("with flags: %q, %v", name, err)
	}
	if _, err := shake(noFlags, db, stranger); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("with a controller of another CA: %v", err)
	}
	if _, err := shake(given, nil, controller); err == nil || !strings.Contains(err.Error(), "--ca") {
		t.Errorf("with no CA: %v", err)
	}
	if err := errors.Join(os.Rename(given.Cert, own.Cert), os.Rename(given.Key, own.Key)); err != nil {
		t.Fatal(err)
	}
	if name, err := shake(noFlags, db, controller); name != "given" {
		t.Errorf("with renewed files: %q, %v", name, err)
	}
}
