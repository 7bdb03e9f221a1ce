package main

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/policy"
)

func parse(args ...string) (host.Options, error) {
	cmd := new(cobra.Command)
	f := addFlags(cmd)
	if err := cmd.ParseFlags(args); err != nil {
		return host.Options{}, err
	}
	return f.options()
}

func TestFlagsAsPeopleTypeThem(t *testing.T) {
	o, err := parse("--link-rate=10 Mbps", "--scheduler=Boost", "--small-dscp=046", "--slice=0.5 MS", "--boost-share=2.5 %")
	if err != nil || o.LinkRate != 10*policy.Mbit || o.Scheduler != host.Boost || o.SmallDSCP != 46 ||
		o.Slice != 500*time.Microsecond || o.Budget.Share != 0.025 {
		t.Errorf("got %+v, %v", o, err)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for _, flag := range []string{
		"--link-rate=0", "--link-rate=1000", "--scheduler=fast", "--segment=yes", "--small-dscp=64", "--slice=100", "--slice=1s",
		"--boost-share=0.1", "--boost-share=NaN%", "--boost-burst=1us", "--thread-name=(", "--pid=0",
		"--controller=192.0.2.1:6640", "--controller=", "--bridge=", "--name= padded", "--cert=alone.pem",
		"--uplink=", "--cgroup=", "--thread-name=", "--state-dir=",
	} {
		name, _, _ := strings.Cut(flag, "=")
		if _, err := parse(flag); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v", flag, err)
		}
	}
}
