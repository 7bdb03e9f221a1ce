//go:build integration

package fleet_test

import (
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

func TestMetricsNameAHostOnlyForItsGuestsCountsAndCoverTheAlertsAndTheManual(t *testing.T) {
	l := labtest.New(t)
	c := addController(t, l)
	h := addHost(l, "hv-secret", c)
	c.awaitTagging(t, l, "hv-secret")
	// Without an uplink the host has a problem, which some series need.
	h.Host.Vsctl("set", "interface", "eth0", "external_ids:smallfirst-role=ignore")
	c.setRate(t, l, 20_000)

	// A guest's series exist once it has sent fragments, and a frame of no known kind.
	labtest.Delivered(t, h.guest.Send(h.far, lab.Traffic{Size: 4000, Count: 1}))
	h.guest.NIC.SendFrames(slices.Concat(h.far.MAC, h.guest.MAC, []byte{0x88, 0xb5}, make([]byte, 50)))
	var metrics string
	guestSeries := regexp.MustCompile(`(?m)^smallfirst_guest_un(tracked|parsed)_packets_total\{host="hv-secret",.*$`)
	l.Eventually("the guest has its two series", func() error {
		if metrics = c.Call("GET", "/metrics", ""); len(guestSeries.FindAllString(metrics, -1)) != 2 {
			return errors.New(metrics)
		}
		return nil
	})
	if !strings.Contains(metrics, `smallfirst_bridges{state="tagging"} 1`) || strings.Contains(guestSeries.ReplaceAllString(metrics, ""), "hv-secret") {
		t.Errorf("the metrics are:\n%s", metrics)
	}
	name := regexp.MustCompile(`smallfirst_[a-z_]+`)
	manual := string(must(os.ReadFile("../../docs/fleet.md")))
	for _, used := range name.FindAllString(string(must(os.ReadFile("../../packaging/alerts.yml")))+manual, -1) {
		if !strings.Contains(metrics, "\n"+used) {
			t.Errorf("there is no metric %s", used)
		}
	}
	for _, line := range regexp.MustCompile(`# TYPE (smallfirst_\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !strings.Contains(manual, line[1]) {
			t.Errorf("docs/fleet.md does not list %s", line[1])
		}
	}
}
