package fabric

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/policy"
)

const maxPorts = 1024

var (
	// plainName admits every vendor's port names, and nothing that a command line, a shell, a gNMI
	// path or a SONiC key would read as more than one word.
	plainName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9_:-]|[./][A-Za-z0-9])*$`)
	hostName  = regexp.MustCompile(`^[A-Za-z0-9_.:%-]{1,253}$`)
	userName  = regexp.MustCompile(`^[!-~]{0,253}$`)
)

func fieldErrorf(field, format string, args ...any) error {
	return &policy.FieldError{Field: field, Reason: fmt.Sprintf(format, args...)}
}

// validate returns a *policy.FieldError for the first field that is wrong.
func validate(config spec.SwitchConfig) error {
	d, known := drivers()[config.Driver]
	if !known {
		return fieldErrorf("driver", "must be one of %s, not %.40q", strings.Join(Drivers(), ", "), config.Driver)
	}
	if err := validatePorts(config.Ports); err != nil {
		return err
	}
	if d.check != nil {
		return d.check(config)
	}
	// A switch that is configured by hand may have an address, for the operator's own reference.
	if config.Address != "" {
		if err := policy.ValidateName("address", config.Address); err != nil {
			return err
		}
	}
	return onlyUses(config)
}

func validatePorts(ports []spec.SwitchPort) error {
	if len(ports) == 0 || len(ports) > maxPorts {
		return fieldErrorf("ports", "must list from 1 to %d ports, not %d", maxPorts, len(ports))
	}
	seen := map[string]bool{}
	for i, port := range ports {
		if err := validatePlainName(fmt.Sprintf("ports[%d].name", i), port.Name); err != nil {
			return err
		}
		if seen[port.Name] {
			return fieldErrorf("ports", "lists %s twice", port.Name)
		}
		seen[port.Name] = true
	}
	if !slices.ContainsFunc(ports, func(p spec.SwitchPort) bool { return p.Trust }) {
		return fieldErrorf("ports", "must trust at least one port, or no packet could be small")
	}
	return nil
}

func validatePlainName(field, name string) error {
	if len(name) > 64 || !plainName.MatchString(name) {
		return fieldErrorf(field, "must be one word of up to 64 letters, digits and _ : - . /, such as Ethernet1/1, not %.80q", name)
	}
	return nil
}

// onlyUses refuses every optional field that is set but not listed, since it would be ignored.
func onlyUses(config spec.SwitchConfig, fields ...string) error {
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
			return fieldErrorf(field.name, "has no meaning for the %s driver with these settings", config.Driver)
		}
	}
	return nil
}

// tlsFields are the fields of a switch that is reached over TLS.
func tlsFields() []string {
	return []string{"credentials.ca_ref", "credentials.cert_ref", "credentials.key_ref", "skip_verify", "server_name"}
}

func validateTLS(config spec.SwitchConfig) error {
	switch login := config.Credentials; {
	case (login.Cert == "") != (login.Key == ""):
		return fieldErrorf("credentials.cert_ref", "and key_ref must be given together")
	case config.SkipVerify && login.CA != "":
		return fieldErrorf("skip_verify", "cannot be set together with credentials.ca_ref")
	case config.ServerName != "":
		return policy.ValidateName("server_name", config.ServerName)
	}
	return nil
}

// checkGNMI validates a switch that speaks gNMI, and whose driver also uses the given fields.
func checkGNMI(config spec.SwitchConfig, fields ...string) error {
	fields = append(fields, "credentials.username", "credentials.password_ref", "insecure")
	if !config.Insecure {
		fields = append(fields, tlsFields()...)
	}
	switch login := config.Credentials; {
	case !isHostPort(config.Address):
		return fieldErrorf("address", "must be HOST:PORT, such as 192.0.2.1:9339")
	case !userName.MatchString(login.Username):
		return fieldErrorf("credentials.username", "must be one word of printable ASCII")
	case login.Password != "" && login.Username == "":
		return fieldErrorf("credentials.username", "is required with password_ref")
	}
	return cmp.Or(onlyUses(config, fields...), validateTLS(config))
}

func isHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err != nil || !hostName.MatchString(host) {
		return false
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0
}
