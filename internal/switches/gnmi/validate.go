package gnmi

import (
	"cmp"
	"regexp"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

var userName = regexp.MustCompile(`^[!-~]{0,253}$`)

// Validate validates a switch that speaks gNMI, and whose driver also uses the given fields.
func Validate(config spec.SwitchConfig, fields ...string) error {
	fields = append(fields, "credentials.username", "credentials.password_ref", "insecure")
	if !config.Insecure {
		fields = append(fields, driver.TLSFields()...)
	}
	switch login := config.Credentials; {
	case !driver.IsHostPort(config.Address):
		return driver.FieldErrorf("address", "must be HOST:PORT, such as 192.0.2.1:9339")
	case !userName.MatchString(login.Username):
		return driver.FieldErrorf("credentials.username", "must be one word of printable ASCII")
	case login.Password != "" && login.Username == "":
		return driver.FieldErrorf("credentials.username", "is required with password_ref")
	}
	return cmp.Or(driver.RefuseOtherFields(config, fields...), driver.ValidateTLS(config))
}
