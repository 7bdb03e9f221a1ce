package driver

import (
	"crypto/tls"
	"errors"
	"strings"
)

// A Login is a switch's credentials, resolved. It lives only as long as one connection.
type Login struct {
	Username, Password string
	TLS                *tls.Config
}

// Redact takes the password out of an error, in which a switch may have echoed it.
func (l Login) Redact(err error) error {
	if err == nil || l.Password == "" || !strings.Contains(err.Error(), l.Password) {
		return err
	}
	return errors.New(strings.ReplaceAll(err.Error(), l.Password, "[redacted]"))
}
