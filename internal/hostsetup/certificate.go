package hostsetup

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
)

// useCertificate never replaces the host's certificate, which its other managers and controllers share.
func (e *edit) useCertificate(db ovsdb.Database, targets []Target, options EnrolOptions, report *Report) error {
	given := options.Cert != ""
	if !slices.ContainsFunc(targets, func(t Target) bool { return t.scheme == "ssl" }) {
		if given {
			return errors.New("--cert, --key and --ca are for an ssl: controller")
		}
		return nil
	}
	var files ovsdb.SSL
	for _, row := range db.SSL {
		files = row
	}
	refuse := func(remedy, format string, args ...any) error {
		report.Refusals = append(report.Refusals, status.HostProblem{Code: "certificate", Message: fmt.Sprintf(format, args...), Remedy: remedy})
		return nil
	}
	paths := []string{options.Key, options.Cert, options.CA}
	for i, path := range paths {
		// Open vSwitch has a working directory of its own.
		var err error
		if paths[i], err = filepath.Abs(path); err != nil {
			return err
		}
	}
	switch has := len(db.SSL) > 0; {
	case !has && !given:
		return refuse("give --cert, --key and --ca", "an ssl: controller needs a certificate, and Open vSwitch has none")
	case has && given && !slices.Equal(paths, []string{files.PrivateKey, files.Certificate, files.CACert}):
		return refuse("leave out --cert, --key and --ca to use that one, or replace it with ovs-vsctl set-ssl",
			"Open vSwitch already uses certificate %s, for all its managers and controllers", files.Certificate)
	case !has:
		files = ovsdb.SSL{PrivateKey: paths[0], Certificate: paths[1], CACert: paths[2]}
		if _, err := os.ReadFile(files.CACert); err != nil {
			return refuse("give --ca the certificate of the CA that signed the controller's", "cannot read the CA: %v", err)
		}
		root, _ := db.Root()
		e.add("use certificate "+files.Certificate,
			ovsdb.Expect("Open_vSwitch", root, "ssl", ovsdb.Set[ovsdb.UUID]{}),
			ovsdb.Insert("SSL", "ssl", ovsdb.Row{
				"private_key": files.PrivateKey, "certificate": files.Certificate, "ca_cert": files.CACert, "external_ids": enrolment.HostOwner.Mark(),
			}),
			ovsdb.Update("Open_vSwitch", root, ovsdb.Row{"ssl": ovsdb.Named("ssl")}))
	}

	pair, err := tls.LoadX509KeyPair(files.Certificate, files.PrivateKey)
	if err != nil {
		return refuse("give Open vSwitch a certificate and its key, both as PEM", "cannot use certificate %s with key %s: %v", files.Certificate, files.PrivateKey, err)
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		return refuse("issue a new one", "certificate %s expired on %s", files.Certificate, pair.Leaf.NotAfter.Format(time.DateOnly))
	}
	// ovs-pki appends " id:" and a UUID to the name that it is given.
	if certified, _, _ := strings.Cut(pair.Leaf.Subject.CommonName, " id:"); certified != "" && certified != report.Host {
		report.Refusals = append(report.Refusals, problem.WrongCertificate(report.Host, certified))
	}
	return nil
}
