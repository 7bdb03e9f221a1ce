package switches

import (
	"fmt"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/policy"
)

const maxPorts = 1024

// validate returns a *policy.FieldError for the first field that is wrong.
func validate(config spec.SwitchConfig) error {
	d, known := drivers()[config.Driver]
	if !known {
		return driver.FieldErrorf("driver", "must be one of %s, not %.40q", strings.Join(Drivers(), ", "), config.Driver)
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
	return driver.RefuseOtherFields(config)
}

func validatePorts(ports []spec.SwitchPort) error {
	if len(ports) == 0 || len(ports) > maxPorts {
		return driver.FieldErrorf("ports", "must list from 1 to %d ports, not %d", maxPorts, len(ports))
	}
	seen := map[string]bool{}
	for i, port := range ports {
		if err := driver.ValidatePlainName(fmt.Sprintf("ports[%d].name", i), port.Name); err != nil {
			return err
		}
		if seen[port.Name] {
			return driver.FieldErrorf("ports", "lists %s twice", port.Name)
		}
		seen[port.Name] = true
	}
	if !slices.ContainsFunc(ports, func(p spec.SwitchPort) bool { return p.Trust }) {
		return driver.FieldErrorf("ports", "must trust at least one port, or no packet could be small")
	}
	return nil
}
