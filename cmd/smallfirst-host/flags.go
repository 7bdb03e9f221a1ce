package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/smallfirst/smallfirst/internal/agent"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/policy"
)

// flags holds the options, and the text of those that need more parsing.
type flags struct {
	host.Options
	agent                                                                    agent.Options
	smallDSCP, scheduler, segment, threadName, slice, boostShare, boostBurst string

	// recorded are the flags that go into the journal.
	recorded *pflag.FlagSet
}

func addFlags(cmd *cobra.Command) *flags {
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	f := &flags{recorded: set}
	set.StringSliceVar(&f.Uplinks, "uplink", nil, "an `interface` to queue on; repeatable (default: the uplinks in OVSDB)")
	set.Var(cli.Rate(&f.LinkRate), "link-rate", "the uplinks' speed, such as 1Gbit; below the NIC's own, they are shaped to it")
	set.StringVar(&f.smallDSCP, "small-dscp", fmt.Sprint(policy.Default().SmallDSCP), "the `DSCP` of small packets, unless a controller has published one")
	set.StringVar(&f.segment, "segment", "auto", "`when` to split offload packets: auto (below 10Gbit), on or off")
	set.StringVar(&f.OVSRunDir, "ovs-rundir", cmp.Or(os.Getenv("OVS_RUNDIR"), "/var/run/openvswitch"), "the `directory` of Open vSwitch's sockets")
	set.StringVar(&f.scheduler, "scheduler", "slice", "the `mode` for VMs' threads: slice, boost or off")
	set.IntSliceVar(&f.Threads.PIDs, "pid", nil, "take only the threads of this `process`; repeatable")
	set.StringArrayVar(&f.Threads.Cgroups, "cgroup", nil, "take only the threads in and below this `cgroup`; repeatable")
	set.StringVar(&f.threadName, "thread-name", "", "take threads whose name matches this `regexp` (default: vCPU and vhost threads, or all of --pid and --cgroup)")
	set.StringVar(&f.slice, "slice", "100us", "the `time` after which a waking thread may preempt, in slice mode and on Xen")
	set.StringVar(&f.boostShare, "boost-share", "10%", "the `share` of a CPU that a thread may use and stay boosted")
	set.StringVar(&f.boostBurst, "boost-burst", "1ms", "the longest `time` that a thread runs boosted")
	set.StringArrayVar(&f.agent.Controllers, "controller", nil, "a controller to follow as an agent, at a `target` such as ssl:192.0.2.10:6640; repeatable")
	set.StringSliceVar(&f.agent.Bridges, "bridge", nil, "the `name` of a bridge, of Open vSwitch or Linux, whose guests the eBPF engine classifies; repeatable")
	set.StringVar(&f.agent.Name, "name", "", "the host's `name` in the fleet (default: Open vSwitch's system-id, else the machine's name)")
	set.StringVar(&f.agent.TLS.Cert, "cert", "", "the agent's certificate, in a PEM `file` (default: Open vSwitch's)")
	set.StringVar(&f.agent.TLS.Key, "key", "", "that certificate's key, in a PEM `file` (default: Open vSwitch's)")
	set.StringVar(&f.agent.TLS.CA, "ca", "", "the CA of the controllers' certificates, in a PEM `file` (default: Open vSwitch's)")
	cmd.Flags().AddFlagSet(set)
	cmd.Flags().StringVar(&f.StateDir, "state-dir", "/var/lib/smallfirst-host", "the `directory` that holds the old values")
	return f
}

// inheritRecorded gives each flag that was not typed its value from the last
// apply or run.
func (f *flags) inheritRecorded() error {
	recorded, err := host.RecordedFlags(f.StateDir)
	if err != nil {
		return err
	}
	for name, values := range recorded {
		if flag := f.recorded.Lookup(name); flag == nil || flag.Changed {
			continue
		}
		for _, value := range values {
			if err := f.recorded.Set(name, value); err != nil {
				return fmt.Errorf("the journal in %s: %w", f.StateDir, err)
			}
		}
	}
	return nil
}

// options checks the flags.
func (f *flags) options() (host.Options, error) {
	var first error
	check := func(flag string, err error) {
		if err != nil && first == nil {
			first = cli.Usagef("--%s: %w", flag, err)
		}
	}
	var err error
	f.Scheduler, err = oneOf(f.scheduler, host.Slice, host.Boost, host.SchedulerOff)
	check("scheduler", err)
	f.Segmentation, err = oneOf(f.segment, txqueue.SegmentAuto, txqueue.SegmentAlways, txqueue.SegmentNever)
	check("segment", err)
	f.Slice, err = duration(f.slice, sched.MinSlice, sched.MaxSlice)
	check("slice", err)
	f.Budget.Burst, err = duration(f.boostBurst, 200*time.Microsecond, 20*time.Millisecond)
	check("boost-burst", err)
	f.Budget.Share, err = share(f.boostShare)
	check("boost-share", err)
	if f.threadName != "" {
		f.Threads.Name, err = regexp.Compile(f.threadName)
		check("thread-name", err)
	}
	if f.recorded.Changed("link-rate") {
		check("link-rate", txqueue.CheckRate(f.LinkRate))
	}
	f.SmallDSCP, err = vswitch.ParseDSCP(f.smallDSCP)
	check("small-dscp", err)
	if slices.ContainsFunc(f.Threads.PIDs, func(pid int) bool { return pid < 1 }) {
		check("pid", errors.New("must be positive"))
	}
	// An unset variable in a script must not widen what we touch.
	for _, name := range []string{"uplink", "cgroup", "thread-name", "ovs-rundir", "controller", "bridge", "name", "cert", "key", "ca"} {
		if flag := f.recorded.Lookup(name); flag.Changed && (len(values(flag)) == 0 || slices.Contains(values(flag), "")) {
			check(name, errors.New("is empty"))
		}
	}
	check("controller", agent.CheckControllers(f.agent.Controllers))
	if f.agent.Name != "" {
		check("name", policy.ValidateName("it", f.agent.Name))
	}
	if (f.agent.TLS.Cert == "") != (f.agent.TLS.Key == "") {
		check("cert", errors.New("and --key go together"))
	}
	if f.StateDir == "" {
		check("state-dir", errors.New("is empty"))
	}
	f.OVSRunDir, err = filepath.Abs(f.OVSRunDir)
	check("ovs-rundir", err)

	f.agent.Uplinks, f.agent.LinkRate, f.agent.StateDir, f.agent.OVSRunDir = f.Uplinks, f.LinkRate, f.StateDir, f.OVSRunDir
	f.agent.Version = cli.Version()

	f.Flags = map[string][]string{"ovs-rundir": {f.OVSRunDir}}
	f.recorded.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			f.Flags[flag.Name] = values(flag)
		}
	})
	return f.Options, first
}

// checkAgent refuses flags that would have run do less than they say.
func (f *flags) checkAgent() error {
	for _, name := range []string{"bridge", "name", "cert", "key", "ca"} {
		if f.recorded.Changed(name) && len(f.agent.Controllers) == 0 {
			return cli.Usagef("--%s needs --controller", name)
		}
	}
	if _, err := f.agent.TLS.Load(); err != nil && f.agent.TLS.Key != "" {
		return fmt.Errorf("--cert, --key and --ca: %w", err)
	}
	return nil
}

func values(flag *pflag.Flag) []string {
	if list, ok := flag.Value.(pflag.SliceValue); ok {
		return list.GetSlice()
	}
	return []string{flag.Value.String()}
}

func oneOf[T ~string](text string, choices ...T) (T, error) {
	choice := T(strings.ToLower(strings.TrimSpace(text)))
	if !slices.Contains(choices, choice) {
		return "", fmt.Errorf("%q is not one of %q", text, choices)
	}
	return choice, nil
}

func duration(text string, least, most time.Duration) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(text), "")))
	if err != nil || d < least || d > most {
		return 0, fmt.Errorf("%q is not a time from %v to %v", text, least, most)
	}
	return d.Truncate(time.Microsecond), nil
}

func share(text string) (float64, error) {
	digits, marked := strings.CutSuffix(strings.TrimSpace(text), "%")
	percent, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if inRange := percent >= 0.1 && percent <= 50; err != nil || !marked || !inRange {
		return 0, fmt.Errorf("%q is not a share from 0.1%% to 50%%", text)
	}
	return percent / 100, nil
}
