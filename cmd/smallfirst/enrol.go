package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/hostsetup"
	"github.com/smallfirst/smallfirst/meter"
)

// hostFlags are what enrol and leave share.
type hostFlags struct {
	db                   string
	controllers, bridges []string
	dryRun               bool
	wait                 time.Duration
}

func (f *hostFlags) register(cmd *cobra.Command, controllerUsage, waitUsage string) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.controllers, "controller", nil, controllerUsage)
	flags.StringSliceVar(&f.bridges, "bridge", nil, "the `NAME` of a bridge, as an argument gives it too; may be repeated")
	flags.StringVar(&f.db, "db", "", "the `SOCKET` of Open vSwitch's database (default db.sock in $OVS_RUNDIR, or in /var/run/openvswitch)")
	flags.BoolVar(&f.dryRun, "dry-run", false, "say what would change, and change nothing")
	flags.DurationVar(&f.wait, "wait", 20*time.Second, waitUsage)
}

// open checks the flags, and connects to this host's Open vSwitch.
func (f *hostFlags) open(cmd *cobra.Command) (*hostsetup.Switch, []hostsetup.Target, error) {
	if f.wait < 0 {
		return nil, nil, cli.Usagef("--wait must not be negative")
	}
	var targets []hostsetup.Target
	for _, text := range cli.Trimmed(f.controllers) {
		target, err := hostsetup.ParseTarget(text)
		if err != nil {
			return nil, nil, cli.Usagef("--controller: %v", err)
		}
		targets = append(targets, target)
	}
	runDir := os.Getenv("OVS_RUNDIR")
	socket := cmp.Or(strings.TrimPrefix(f.db, "unix:"), filepath.Join(cmp.Or(runDir, "/var/run/openvswitch"), "db.sock"))
	// The bridges' sockets must be those of the same Open vSwitch as the database.
	host, err := hostsetup.Open(cmd.Context(), socket, filepath.Dir(socket))
	return host, targets, err
}

func enrolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "enrol [BRIDGE]...",
		Aliases: []string{"enroll"},
		Short:   "Check this hypervisor, and hand its bridges to a controller",
		Long: `Run this on a hypervisor, as root. It checks the host first, and changes nothing if a check fails.
It then adds the controller beside the host's other managers, marks the uplink, enrols the bridge,
and waits until the controller has accepted it. The bridge may be left out if the host has only
one, and the uplink if only one port looks like one. It is safe to run again.`,
		Example: "  sudo smallfirst enrol --dry-run\n  sudo smallfirst enrol br0 --controller ssl:192.0.2.10:6640 --uplink eth0",
		Args:    cobra.ArbitraryArgs,
	}
	var shared hostFlags
	var options hostsetup.EnrolOptions
	shared.register(cmd, "a controller's `TARGET`; may be repeated (default: those that the host has, or else tcp:127.0.0.1:6640)",
		"how long the controller has to accept the bridges; 0 does not wait")
	flags := cmd.Flags()
	uplinks := flags.StringSlice("uplink", nil, "a `PORT` that leads out of the host; may be repeated")
	flags.StringVar(&options.Cert, "cert", "", "the `FILE` of the host's certificate, if Open vSwitch has none yet")
	flags.StringVar(&options.Key, "key", "", "the `FILE` of that certificate's key")
	flags.StringVar(&options.CA, "ca", "", "the `FILE` of the CA that signed the controller's certificate")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (options.Cert == "") != (options.Key == "") || (options.Cert == "") != (options.CA == "") {
			return cli.Usagef("--cert, --key and --ca go together")
		}
		host, targets, err := shared.open(cmd)
		if err != nil {
			return err
		}
		defer host.Close()
		options.Controllers, options.Bridges, options.Uplinks = targets, append(args, shared.bridges...), cli.Trimmed(*uplinks)
		options.DryRun, options.Wait = shared.dryRun, shared.wait
		report, err := host.Enrol(cmd.Context(), options)
		return printReport(cmd, report, err, "A controller has accepted "+list(report.Bridges)+".")
	}
	return cmd
}

func leaveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave [BRIDGE]...",
		Short: "Take everything of smallfirst's off this hypervisor's bridges",
		Long: `Run this on a hypervisor, as root. It un-enrols the bridges, or those that are named, and waits until
the controller has removed its flows, meters and rows. If no controller does, it removes them itself.
Our managers go with the last bridge, and the host's other managers stay. It is safe to run again.`,
		Example: "  sudo smallfirst leave --dry-run\n  sudo smallfirst leave",
		Args:    cobra.ArbitraryArgs,
	}
	var shared hostFlags
	shared.register(cmd, "the `TARGET` of a manager to remove, if it is not recognised as ours; may be repeated",
		"how long a controller has to clear up, before this command does")
	cookie := cmd.Flags().Uint16("cookie", meter.DefaultLayout().Cookie, "the controller's --cookie")
	cmd.Flags().Lookup("cookie").DefValue = fmt.Sprintf("%#x", *cookie)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		layout := meter.DefaultLayout()
		layout.Cookie = *cookie
		if err := layout.Validate(); err != nil {
			return cli.Usagef("--%v", err)
		}
		host, targets, err := shared.open(cmd)
		if err != nil {
			return err
		}
		defer host.Close()
		report, err := host.Leave(cmd.Context(), hostsetup.LeaveOptions{
			Bridges: append(args, shared.bridges...), Controllers: targets, Cookie: *cookie, DryRun: shared.dryRun, Wait: shared.wait,
		})
		return printReport(cmd, report, err, "Nothing of smallfirst's is left on "+cmp.Or(strings.Join(report.Bridges, ", "), "any bridge")+".")
	}
	return cmd
}

// printReport shows how far the work got, and then passes its failure on.
func printReport(cmd *cobra.Command, report hostsetup.Report, failure error, confirmation string) error {
	err := cli.Print(cmd, report, func(t *cli.Table) {
		for _, problem := range report.Refusals {
			printProblem(t, "Problem:", problem)
		}
		for _, problem := range report.Warnings {
			printProblem(t, "Warning:", problem)
		}
		verb := "Done:"
		if report.DryRun {
			verb = "Would"
		}
		for _, change := range report.Changes {
			t.Linef("%s %s.", verb, change)
		}
		if failure == nil && len(report.Changes) == 0 {
			t.Linef("There is nothing to change.")
		}
		for _, note := range report.Notes {
			t.Linef("%s", note)
		}
		if report.Confirmed {
			t.Linef("%s", confirmation)
		}
	})
	return cmp.Or(failure, err)
}
