package driver

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/policy"
)

var (
	// plainName admits every vendor's port names, and nothing that a command line, a shell, a gNMI
	// path or a SONiC key would read as more than one word.
	plainName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9_:-]|[./][A-Za-z0-9])*$`)
	hostName  = regexp.MustCompile(`^[A-Za-z0-9_.:%-]{1,253}$`)
)

// FieldErrorf returns a *policy.FieldError.
func FieldErrorf(field, format string, args ...any) error {
	return &policy.FieldError{Field: field, Reason: fmt.Sprintf(format, args...)}
}

// ValidatePlainName refuses a port's or a queue's name that is not one plain word.
func ValidatePlainName(field, name string) error {
	if len(name) > 64 || !plainName.MatchString(name) {
		return FieldErrorf(field, "must be one word of up to 64 letters, digits and _ : - . /, such as Ethernet1/1, not %.80q", name)
	}
	return nil
}

// RefuseOtherFields refuses every optional field that is set but not listed, since it would be ignored.
func RefuseOtherFields(config spec.SwitchConfig, fields ...string) error {
	login := config.Credentials
	portRate := slices.ContainsFunc(config.Ports, func(p spec.SwitchPort) bool { return p.LinkRate != 0 })
	for _, field := range []struct {
		name string
		set  bool
	}{
		{"credentials.username", login.Username != ""},
		{"credentials.password_ref", login.Password != ""},
		{"credentials.ca_ref", login.CA != ""},
		{"credentials.cert_ref", login.Cert != ""},
		{"credentials.key_ref", login.Key != ""},
		{"insecure", config.Insecure},
		{"skip_verify", config.SkipVerify},
		{"server_name", config.ServerName != ""},
		{"vendor", config.Vendor != ""},
		{"queues", config.Queues != spec.SwitchQueues{}},
		{"link_rate_bps", config.LinkRate != 0 || portRate},
		{"openflow_port", config.OpenFlowPort != 0},
	} {
		if field.set && !slices.Contains(fields, field.name) {
			return FieldErrorf(field.name, "has no meaning for the %s driver with these settings", config.Driver)
		}
	}
	return nil
}

// TLSFields are the fields of a switch that is reached over TLS.
func TLSFields() []string {
	return []string{"credentials.ca_ref", "credentials.cert_ref", "credentials.key_ref", "skip_verify", "server_name"}
}

// ValidateTLS refuses TLS fields that contradict each other.
func ValidateTLS(config spec.SwitchConfig) error {
	switch login := config.Credentials; {
	case (login.Cert == "") != (login.Key == ""):
		return FieldErrorf("credentials.cert_ref", "and key_ref must be given together")
	case config.SkipVerify && login.CA != "":
		return FieldErrorf("skip_verify", "cannot be set together with credentials.ca_ref")
	case config.ServerName != "":
		return policy.ValidateName("server_name", config.ServerName)
	}
	return nil
}

// IsHostPort reports whether an address is HOST:PORT, with a port that is a number.
func IsHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err != nil || !hostName.MatchString(host) {
		return false
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0
}
