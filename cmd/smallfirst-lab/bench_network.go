package main

import (
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/bench"
	"github.com/smallfirst/smallfirst/internal/lab/report"
)

// inLab makes a measurement out of a scenario, which reports its progress on standard error.
func inLab(schedule *bench.Schedule, scenario func(*lab.Lab) *report.Report) func(*cobra.Command) (*report.Report, error) {
	return func(cmd *cobra.Command) (result *report.Report, err error) {
		schedule.Progress = cmd.ErrOrStderr()
		err = lab.Run(cmd.Context(), func(l *lab.Lab) { result = scenario(l) })
		return result, err
	}
}

func switchCommand() *cobra.Command {
	schedule := bench.Schedule{Duration: 4200 * time.Millisecond, Repeats: 3}
	var loads []int
	cmd := benchmark("switch", "Small queries against bulk transfers at a congested switch port (the paper's Table 5)",
		inLab(&schedule, func(l *lab.Lab) *report.Report { return bench.Switch(l, schedule, loads) }))
	scheduleFlags(cmd, &schedule.Duration, &schedule.Repeats)
	cmd.Flags().IntSliceVar(&loads, "load", []int{20, 40, 60}, "the percentages of the link that bulk fills")
	alsoCheck(cmd, func() error {
		slices.Sort(loads)
		if loads = slices.Compact(loads); len(loads) == 0 || loads[0] < 1 || loads[len(loads)-1] > 80 {
			return cli.Usagef("--load is %v; each must be from 1 to 80", loads)
		}
		return nil
	})
	return cmd
}

func allCommand() *cobra.Command {
	schedule := bench.Schedule{Duration: 8400 * time.Millisecond, Repeats: 3}
	cmd := benchmark("all", "The scheduler's, the host's and the switch's delays at once (the paper's section 5.1)",
		inLab(&schedule, func(l *lab.Lab) *report.Report { return bench.All(l, schedule) }))
	scheduleFlags(cmd, &schedule.Duration, &schedule.Repeats)
	return cmd
}

func sweepCommand() *cobra.Command {
	schedule := bench.Schedule{Duration: 8 * time.Second, Repeats: 6}
	var cloud bench.Cloud
	cmd := benchmark("sweep", "Heavy-tailed flows among many VMs, under a range of bursts and rates",
		inLab(&schedule, func(l *lab.Lab) *report.Report { return bench.Sweep(l, schedule, cloud) }))
	scheduleFlags(cmd, &schedule.Duration, &schedule.Repeats)
	cmd.Flags().IntVar(&cloud.Hosts, "hosts", 4, "the number of hosts")
	cmd.Flags().IntVar(&cloud.GuestsPerHost, "vms", 4, "the number of VMs on each host")
	cmd.Flags().IntVar(&cloud.FlowsPerSecond, "flows", 50, "how many flows each host starts a second")
	alsoCheck(cmd, func() error {
		switch {
		case cloud.Hosts < 2 || cloud.Hosts > 32:
			return cli.Usagef("--hosts is %d; it must be from 2 to 32", cloud.Hosts)
		case cloud.GuestsPerHost < 1 || cloud.GuestsPerHost > 64/cloud.Hosts:
			return cli.Usagef("--vms is %d; with %d hosts it must be from 1 to %d", cloud.GuestsPerHost, cloud.Hosts, 64/cloud.Hosts)
		case cloud.FlowsPerSecond < 1 || cloud.FlowsPerSecond > 250:
			return cli.Usagef("--flows is %d; it must be from 1 to 250", cloud.FlowsPerSecond)
		}
		return nil
	})
	return cmd
}

func overheadCommand() *cobra.Command {
	schedule := bench.Schedule{Duration: time.Second, Repeats: 6}
	var datapath string
	cmd := benchmark("overhead", "What the pipeline costs a bridge, beside one with only NORMAL",
		inLab(&schedule, func(l *lab.Lab) *report.Report {
			l.Datapath = lab.Datapath(datapath)
			return bench.Overhead(l, schedule)
		}))
	cmd.Example += "\n  sudo smallfirst-lab bench overhead --datapath kernel --emulate\n  sudo smallfirst-lab bench overhead --datapath linux"
	scheduleFlags(cmd, &schedule.Duration, &schedule.Repeats)
	cmd.Flags().StringVar(&datapath, "datapath", string(lab.Userspace), "userspace or kernel, or linux for the eBPF engine on a Linux bridge")
	alsoCheck(cmd, func() error {
		if !slices.Contains([]lab.Datapath{lab.Userspace, lab.Kernel, lab.LinuxBridge}, lab.Datapath(datapath)) {
			return cli.Usagef("--datapath is %q; it must be userspace, kernel or linux", datapath)
		}
		return nil
	})
	emulateFlag(cmd)
	return cmd
}

// alsoCheck adds to what a command checks before it runs.
func alsoCheck(cmd *cobra.Command, check func() error) {
	earlier := cmd.PreRunE
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if err := earlier(cmd, args); err != nil {
			return err
		}
		return check()
	}
}
