//go:build integration

package compat

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (smallfirst_\w+) (\w+)`)
	metricSeries = regexp.MustCompile(`(?m)^(smallfirst_\w+)\{(.*)\}`)
	metricLabel  = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// Some series exist only while a host is enrolled and has a problem, so the host has no uplink.
func TestMetrics(t *testing.T) {
	s := scene.Bare(t)
	s.Bridge.AddGuest("vm1")
	s.Host.SetManager(s.Controller)
	s.Host.Vsctl("set", "bridge", "br0", "external_ids:smallfirst=true")
	s.Host.Start(s.Binary("smallfirst-host"), "run", "--scheduler", "off", "--state-dir", s.Dir("state"), "--ovs-rundir", s.Host.RunDir)

	var text string
	s.Eventually("the series that come last", func() error {
		helper, err := s.Host.HTTPClient().Get("http://127.0.0.1:8471/healthz")
		if err != nil {
			return err
		}
		helper.Body.Close()
		text = s.Controller.Call("GET", "/metrics", "") + "\n" + string(call(t, s.Host.HTTPClient(), "GET", "http://127.0.0.1:8471/metrics", nil))
		for _, late := range []string{"smallfirst_host_problems{", "smallfirst_host_conntrack_limit{", "smallfirst_host_settings{", "smallfirst_http_requests_total{"} {
			if !strings.Contains(text, late) {
				return fmt.Errorf("there is no series %s", late)
			}
		}
		return nil
	})

	f := facts{}
	for _, metric := range metricType.FindAllStringSubmatch(text, -1) {
		f.addf("%s is a %s", metric[1], metric[2])
	}
	for _, series := range metricSeries.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
			f.addf("%s has the label %s", series[1], label[1])
			// The values of other labels depend on what has happened.
			if label[1] == "state" || label[1] == "class" {
				f.addf("%s has the series %s", series[1], label[0])
			}
		}
	}
	f.compare(t, "metrics.txt")
}
