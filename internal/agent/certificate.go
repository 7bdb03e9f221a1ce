package agent

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"

	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// tlsConfig reads the files anew. Those that no flag names are Open vSwitch's, if db is not nil.
func tlsConfig(files credentials.TLSFiles, db *ovsdb.Database) (*tls.Config, error) {
	if db != nil {
		for _, row := range db.SSL {
			files = credentials.TLSFiles{Cert: cmp.Or(files.Cert, row.Certificate), Key: cmp.Or(files.Key, row.PrivateKey), CA: cmp.Or(files.CA, row.CACert)}
		}
	}
	if files.Cert == "" || files.Key == "" || files.CA == "" {
		return nil, errors.New("an ssl: controller needs a certificate; give --cert, --key and --ca, or give Open vSwitch one with ovs-vsctl set-ssl")
	}
	config, err := files.Load()
	if err != nil {
		return nil, err
	}
	// Certificates from ovs-pki name no address. So, as Open vSwitch does, we trust
	// any peer that the CA has signed: this replaces Go's check, and does not drop it.
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if len(state.PeerCertificates) == 0 {
			return errors.New("the controller showed no certificate")
		}
		intermediates := x509.NewCertPool()
		for _, certificate := range state.PeerCertificates[1:] {
			intermediates.AddCert(certificate)
		}
		_, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: config.RootCAs, Intermediates: intermediates})
		return err
	}
	// Go would withhold a certificate whose issuer the controller does not list, and hide the cause.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &config.Certificates[0], nil }
	return config, nil
}
