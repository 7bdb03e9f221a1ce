package switches

import (
	"context"
	"maps"
	"slices"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
	"github.com/smallfirst/smallfirst/internal/switches/driver/manual"
	"github.com/smallfirst/smallfirst/internal/switches/driver/openconfig"
	"github.com/smallfirst/smallfirst/internal/switches/driver/ovs"
	"github.com/smallfirst/smallfirst/internal/switches/driver/sonic"
)

// drivers is the one list of drivers. Each lives under ./driver.
func drivers() map[string]driverFuncs {
	return map[string]driverFuncs{
		"catalyst":   {render: manual.Catalyst},
		"eos":        {render: manual.EOS},
		"junos":      {render: manual.Junos},
		"nvue":       {render: manual.NVUE},
		"nxos":       {render: manual.NXOS},
		"openconfig": {check: openconfig.Validate, connect: openconfig.Connect},
		"ovsdb":      {check: ovs.Validate, connect: ovs.Connect},
		"sonic":      {check: sonic.Validate, connect: sonic.Connect},
	}
}

// Drivers returns the names of the drivers, sorted.
func Drivers() []string { return slices.Sorted(maps.Keys(drivers())) }

// driverFuncs are one driver. It has either render, or check and connect.
type driverFuncs struct {
	render func(driver.Goal) manual.Script
	// check validates the fields that only this driver understands.
	check   func(spec.SwitchConfig) error
	connect func(context.Context, spec.SwitchConfig, driver.Login) (driver.Device, error)
}
