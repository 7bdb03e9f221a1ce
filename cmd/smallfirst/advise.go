package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/advise"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/policy"
)

func adviseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "advise CAPTURE...",
		Short: "Recommend a burst and a rate from packet captures; needs no server",
		Long: `Replay pcap or pcapng captures through the classifier at a grid of bursts and rates. A good
setting keeps nearly all short messages wholly small, yet lets few bytes into the priority queue.
Captures may be gzipped, and "-" is standard input.`,
		Example: `  tcpdump -i eth0 -s 200 -c 5000000 -w busy-hour.pcap
  smallfirst advise busy-hour.pcap --plot advice.svg
  smallfirst advise day-*.pcapng.gz --short 32KB --burst 50KB,100KB,400KB --rate 50Mbit,100Mbit`,
		Args: cobra.MinimumNArgs(1),
	}
	options, f := advise.DefaultOptions(), cmd.Flags()
	bursts := f.StringSlice("burst", nil, "the `sizes` to try (default "+list(options.Bursts)+")")
	rates := f.StringSlice("rate", nil, "the `rates` to try (default "+list(options.Rates)+")")
	f.DurationVar(&options.Recheck, "recheck", options.Recheck, "how often a large pair is looked at again")
	f.Var(cli.Size(&options.Short), "short", "the most payload that a short message has")
	f.DurationVar(&options.Gap, "gap", options.Gap, "a pause longer than this ends a message")
	target := f.String("target", fmt.Sprint(options.Target, "%"), "the `share` of short messages to keep wholly small")
	f.IntVar(&options.MTU, "mtu", 0, "cut offload-sized TCP packets into segments of this many `bytes`")
	plot := f.String("plot", "", "also draw the plot in a `file`: "+list(advise.PlotFormats()))

	cmd.RunE = func(cmd *cobra.Command, paths []string) (err error) {
		if options.Bursts, err = parseEach(*bursts, policy.ParseSize, options.Bursts); err != nil {
			return cli.Usagef("--burst: %w", err)
		}
		if options.Rates, err = parseEach(*rates, policy.ParseRate, options.Rates); err != nil {
			return cli.Usagef("--rate: %w", err)
		}
		if options.Target, err = parsePercent(strings.TrimSuffix(strings.TrimSpace(*target), "%")); err != nil {
			return cli.Usagef("--target: %w", err)
		}
		if err := options.Validate(); err != nil {
			return cli.Usagef("%w", err)
		}
		if *plot != "" && !slices.Contains(advise.PlotFormats(), strings.ToLower(filepath.Ext(*plot))) {
			return cli.Usagef("--plot must end in one of %s", list(advise.PlotFormats()))
		}
		report, err := replayFiles(cmd, paths, options)
		if err != nil {
			return err
		}
		if err := printAdvice(cmd, report, options); err != nil || *plot == "" {
			return err
		}
		return report.SavePlot(*plot)
	}
	return cmd
}

func parseEach[T any](texts []string, parse func(string) (T, error), otherwise []T) ([]T, error) {
	if texts = cli.Trimmed(texts); len(texts) == 0 {
		return otherwise, nil
	}
	values := make([]T, len(texts))
	for i, text := range texts {
		var err error
		if values[i], err = parse(text); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func replayFiles(cmd *cobra.Command, paths []string, options advise.Options) (advise.Report, error) {
	var captures []advise.Capture
	total := int64(0)
	for i, path := range paths {
		if slices.Contains(paths[:i], path) {
			return advise.Report{}, cli.Usagef("%s is given twice", path)
		}
		file, name := os.Stdin, "standard input"
		if path != "-" {
			var err error
			if file, err = os.Open(path); err != nil {
				return advise.Report{}, err
			}
			defer file.Close()
			name = path
		}
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && total >= 0 {
			total += info.Size()
		} else {
			total = -1
		}
		captures = append(captures, advise.Capture{Name: name, Reader: file})
	}
	if info, err := os.Stderr.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 && total != 0 {
		bar := progressbar.NewOptions64(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription("reading"),
			progressbar.OptionShowBytes(true), progressbar.OptionThrottle(200*time.Millisecond), progressbar.OptionClearOnFinish())
		defer func() { _ = bar.Finish() }()
		for i := range captures {
			captures[i].Reader = io.TeeReader(captures[i].Reader, lenient{bar})
		}
	}
	return advise.Run(cmd.Context(), captures, options)
}

// lenient keeps a capture that is still growing, and so outruns the bar, from failing.
type lenient struct{ bar *progressbar.ProgressBar }

func (l lenient) Write(p []byte) (int, error) {
	_ = l.bar.Add(len(p))
	return len(p), nil
}

func printAdvice(cmd *cobra.Command, r advise.Report, options advise.Options) error {
	err := cli.Print(cmd, r, func(t *cli.Table) {
		t.Linef("%s, %s, from %s over %.1f s. Of %s, %d are short (up to %v).", count(int(r.Packets), "packet"), roughly(r.Bytes),
			count(r.Pairs, "pair"), r.Seconds, count(int(r.Messages), "message"), r.ShortMessages, options.Short)
		t.Linef("")
		t.Row("BURST", "RATE", "SHORT MESSAGES WHOLLY SMALL", "BYTES IN THE PRIORITY QUEUE")
		for _, o := range r.Outcomes {
			messages, bytes := "", fmt.Sprintf("%6.2f%%", o.BytePercent)
			if r.Recommended != nil {
				if messages = fmt.Sprintf("%6.2f%%", o.MessagePercent); o == *r.Recommended {
					bytes += "  * recommended"
				}
			}
			t.Row(o.Burst, o.Rate, messages, bytes)
		}
		if best := r.Recommended; best != nil {
			t.Linef("")
			for _, line := range r.Sketch() {
				t.Linef("%s", line)
			}
			t.Linef("")
			t.Linef("%v at %v %s. To apply it:", best.Burst, best.Rate, r.Reason)
			t.Linef("")
			t.Linef("  %s", r.Command)
		}
	})
	warn(cmd, r.Warnings)
	return err
}
