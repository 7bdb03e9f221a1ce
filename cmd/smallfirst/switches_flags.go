package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/switches"
)

// switchFlags are the fields of a switch, as flags.
type switchFlags struct {
	set                *pflag.FlagSet
	config             api.SwitchConfig
	trusted, untrusted []string
}

// addPortFlags adds the flags that every driver takes.
func addPortFlags(cmd *cobra.Command) *switchFlags {
	f := &switchFlags{set: pflag.NewFlagSet("", pflag.ContinueOnError)}
	f.set.StringVar(&f.config.Driver, "driver", "", "the switch's `kind`: "+list(switches.Drivers()))
	f.set.StringSliceVar(&f.trusted, "port", nil, "`ports` to queue on and to trust: those that face enrolled hosts or other switches")
	f.set.StringSliceVar(&f.untrusted, "untrusted-port", nil, "`ports` to queue on, whose incoming packets are all large")
	cmd.Flags().AddFlagSet(f.set)
	oneOf(cmd, "driver", switches.Drivers()...)
	return f
}

func addSwitchFlags(cmd *cobra.Command) *switchFlags {
	f := addPortFlags(cmd)
	c, set := &f.config, f.set
	set.StringVar(&c.Address, "address", "", "the `address`: HOST:PORT for gNMI; ssl:HOST:PORT, tcp:HOST:PORT or unix:PATH for ovsdb")
	set.StringVar(&c.Credentials.Username, "username", "", "the gNMI `user`")
	set.StringVar(&c.Credentials.Password, "password-ref", "", "a `reference` to the password, on the controller: file:NAME or env:NAME")
	set.StringVar(&c.Credentials.CA, "ca-ref", "", "a `reference` to the CA of the switch's certificate")
	set.StringVar(&c.Credentials.Cert, "cert-ref", "", "a `reference` to the certificate to show to the switch")
	set.StringVar(&c.Credentials.Key, "key-ref", "", "a `reference` to that certificate's key")
	set.StringVar(&c.ServerName, "server-name", "", "the `name` in the switch's certificate, if not the address's host")
	set.BoolVar(&c.SkipVerify, "skip-verify", false, "use TLS, but accept any certificate")
	set.BoolVar(&c.Insecure, "insecure", false, "speak gNMI without TLS")
	set.StringVar(&c.Vendor, "vendor", "", "for openconfig, the `vendor`: arista, cisco, juniper, nokia or generic")
	set.StringVar(&c.Queues.Control, "control-queue", "", "for openconfig, the `name` of network control's queue")
	set.StringVar(&c.Queues.Small, "small-queue", "", "for openconfig, the `name` of the small queue")
	set.StringVar(&c.Queues.Large, "large-queue", "", "for openconfig, the `name` of the large queue")
	set.Var(cli.Rate(&c.LinkRate), "link-rate", "for ovsdb, the ports' speed, if not what they report")
	set.IntVar(&c.OpenFlowPort, "openflow-port", 0, "for ovsdb, the TCP `port` that the bridge is to listen on (default 6654)")
	cmd.Flags().AddFlagSet(set)
	return f
}

func (f *switchFlags) given() (given bool) {
	f.set.VisitAll(func(flag *pflag.Flag) { given = given || flag.Changed })
	return given
}

func override[T any](f *switchFlags, flag string, field *T, value T) {
	if f.set.Changed(flag) {
		*field = value
	}
}

// over returns a configuration with the flags that were given laid over it.
func (f *switchFlags) over(c api.SwitchConfig) api.SwitchConfig {
	given := f.config
	override(f, "driver", &c.Driver, strings.ToLower(strings.TrimSpace(given.Driver)))
	override(f, "address", &c.Address, strings.TrimSpace(given.Address))
	override(f, "username", &c.Credentials.Username, given.Credentials.Username)
	override(f, "password-ref", &c.Credentials.Password, given.Credentials.Password)
	override(f, "ca-ref", &c.Credentials.CA, given.Credentials.CA)
	override(f, "cert-ref", &c.Credentials.Cert, given.Credentials.Cert)
	override(f, "key-ref", &c.Credentials.Key, given.Credentials.Key)
	override(f, "server-name", &c.ServerName, given.ServerName)
	override(f, "skip-verify", &c.SkipVerify, given.SkipVerify)
	override(f, "insecure", &c.Insecure, given.Insecure)
	override(f, "vendor", &c.Vendor, strings.ToLower(strings.TrimSpace(given.Vendor)))
	override(f, "control-queue", &c.Queues.Control, given.Queues.Control)
	override(f, "small-queue", &c.Queues.Small, given.Queues.Small)
	override(f, "large-queue", &c.Queues.Large, given.Queues.Large)
	override(f, "link-rate", &c.LinkRate, given.LinkRate)
	override(f, "openflow-port", &c.OpenFlowPort, given.OpenFlowPort)

	trusted, had := cli.Trimmed(f.trusted), c.Ports
	if f.set.Changed("port") || f.set.Changed("untrusted-port") {
		c.Ports = nil
	}
	for i, name := range slices.Concat(trusted, cli.Trimmed(f.untrusted)) {
		port := api.SwitchPort{Name: name, Trust: i < len(trusted)}
		if old := slices.IndexFunc(had, func(p api.SwitchPort) bool { return p.Name == name }); old >= 0 {
			port.LinkRate = had[old].LinkRate
		}
		c.Ports = append(c.Ports, port)
	}
	return c
}
