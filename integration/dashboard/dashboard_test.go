//go:build integration

package dashboard_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
)

func TestShowsARealFleetAndChangesItsPolicy(t *testing.T) {
	l := labtest.New(t)
	c := l.AddController("--name", "controller-1")
	b := open(t, expose(t, c))
	b.sees("#hosts", "No host has connected yet")
	b.sees("#pairs", "No guest is sending")
	b.sees("#switches", "No switch is managed")
	b.screenshot("empty")

	tor := l.AddHost("tor").AddBridge("br0")
	hv1, hv2 := l.AddHost("hv1").AddBridge("br0"), l.AddHost("hv2").AddBridge("br0")
	web, backup := hv1.AddGuest("web-1"), hv1.AddGuest("backup-1")
	db, archive := hv2.AddGuest("db-1"), hv2.AddGuest("archive-1")
	for _, guest := range []*lab.Guest{web, backup, db, archive} {
		c.Call(http.MethodPut, "/v1/vms/"+guest.Port, fmt.Sprintf(`{"addresses": [%q], "ports": [%q]}`, guest.IPv4, guest.Port))
	}
	var ports []string
	for _, bridge := range []*lab.Bridge{hv1, hv2} {
		ports = append(ports, bridge.AddUplinkTo(tor, "eth0").Peer.Name)
		bridge.Enrol(c)
	}
	_, err := c.CLI("switches", "set", "tor", "--driver", "ovsdb", "--address", "unix:"+tor.Host.RunDir+"/db.sock", "--port", strings.Join(ports, ","))
	l.Check(err)
	b.sees("#hosts", `(?s)hv1\s+br0 tagging.*hv2\s+br0 tagging`)
	b.sees("#switches", `tor\s+applied`)
	for _, port := range ports {
		l.Check(tor.Host.Do(func() error { return txqueue.InstallFilter(port, 46) }))
	}

	web.Stream(db, lab.Traffic{Protocol: lab.TCP, Size: 1000, Interval: 10 * time.Millisecond})
	startBulk := func(mbps float64) *lab.Stream {
		traffic := lab.Bulk(lab.UDP, mbps, 0)
		traffic.Linger = time.Millisecond
		return backup.Stream(archive, traffic)
	}
	bulk := startBulk(20)
	b.sees("#pairs", `backup-1\s+archive-1\s+large\s+[\d.]+ Mbit/s`)
	b.sees("#pairs", `web-1\s+db-1\s+small`)
	b.sees("#tiles", `Small traffic\s+[\d.]+ [kM]bit/s\s+Large traffic\s+[\d.]+ Mbit/s`)
	b.await(`document.querySelector("#chart-large .line").getBBox().width > 0`, "true")
	if *screenshots != "" {
		for _, mbps := range []float64{45, 15, 60, 30} { // fills the chart
			bulk.Stop()
			bulk = startBulk(mbps)
			l.Sleep(14 * time.Second)
		}
	}
	b.screenshot("dashboard")
	bulk.Stop()

	b.enter("#rate", "20")
	b.enter("#burst", "2")
	b.click("#apply")
	b.sees("#policy-error", "must be at least 5 KB")
	b.counts("#burst[aria-invalid=true]", 1)
	b.enter("#burst", "1,5")
	b.click("#apply")
	b.sees("#policy-error", "Write the burst as a number")
	b.enter("#burst", "100")
	b.click("#apply")
	b.sees("#rollout", `revision 6\s+Confirmed by 2 of 2 hosts`)
	if meters := hv1.Host.Ofctl("dump-meters", "sf-br0"); !strings.Contains(meters, "rate=20000 burst_size=800") {
		t.Errorf("the rollout is shown complete, but the meters are:\n%s", meters)
	}

	const markup = `<script>document.title="run"</script><img src=x>`
	hv1.Host.Vsctl("set", "interface", web.Port, fmt.Sprintf("external_ids:vm-id=%q", markup),
		"--", "set", "interface", backup.Port, fmt.Sprintf("external_ids:smallfirst-role=%q", "<img src=x>"))
	c.Call(http.MethodDelete, "/v1/vms/"+web.Port, "")
	b.sees("#pairs", regexp.QuoteMeta(markup))
	b.sees("#hosts", `(?s)<img src=x>.*ovs-vsctl set interface backup-1`)
	b.counts("main script, main img", 0)
	b.await("document.title", "^smallfirst$")

	b.click("#hosts summary")
	b.sees("#hosts", `(?s)br0 has its meters on sf-br0.*eth0 uplink \w`)
	twin := l.AddHost("twin")
	twin.Vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv2")
	twin.SetManager(c)
	b.sees("#hosts", `The host hv2 at \S+ was turned away`)
	b.sees("#tiles", "1 turned away")

	c.Kill()
	b.sees("#trouble", "out of date")
	b.screenshot("down")
	c.Restart()
	b.counts("#trouble[hidden]", 1)
}

func TestAsksForATokenAndKeepsToItsRole(t *testing.T) {
	const reader, writer = "secret-of-the-reader", "secret-of-the-writer"
	tokens := filepath.Join(t.TempDir(), "tokens")
	l := labtest.New(t)
	l.Check(os.WriteFile(tokens, []byte("viewer read "+reader+"\noperator write "+writer+"\n"), 0o600))
	b := open(t, expose(t, l.AddController("--tokens-file", tokens)))

	b.enter("#token", "wrong\r")
	b.sees("#sign-in-error", "does not know that token")
	b.screenshot("sign-in")
	b.enter("#token", reader+"\r")
	b.await(`document.querySelector("#rate").value`, "^10$")
	b.enter("#rate", "20\r")
	b.sees("#policy-error", "needs the write role")

	b.click("#sign-out")
	b.enter("#token", "operator write "+writer+"\r")
	b.await(`document.querySelector("#rate").value`, "^10$")
	b.enter("#rate", "20\r")
	b.sees("#rollout", "revision 2")
}
