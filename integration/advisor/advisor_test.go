//go:build integration

// Package advisor holds the advisor's model of the classifier against a real bridge.
package advisor

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/advise"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/policy"
)

// The capture is taken where the guest's frames leave the bridge, so the advisor sees them at the times
// at which they were metered, even on a loaded machine. The advisor does not read their tags.
func TestAdvisorAgreesWithARealBridge(t *testing.T) {
	l := labtest.New(t)
	controller, bridge, network := l.AddController(), l.AddHost("hv1").AddBridge("br0"), l.AddFabric("network")
	guest := bridge.AddGuest("vm1")
	uplink := bridge.AddUplinkTo(network, "eth0")
	steady, bursty, bulk := network.AddEndpoint("steady"), network.AddEndpoint("bursty"), network.AddEndpoint("bulk")
	controller.Call("PATCH", "/v1/policy", `{"rate_bps": 1000000, "burst_bytes": 30000, "recheck_ms": 300, "idle_ms": 600000}`)
	bridge.Enrol(controller)

	client := &api.Client{Server: controller.URL, HTTP: controller.Client}
	isSmall := func(to *lab.Endpoint) error {
		pairs, err := client.Pairs(t.Context(), api.PairQuery{Class: policy.Small})
		for _, pair := range pairs.Items {
			if pair.Destination == to.IPv4.String() {
				return nil
			}
		}
		return fmt.Errorf("the small pairs are %+v, %w", pairs.Items, err)
	}
	for _, to := range []*lab.Endpoint{steady, bursty, bulk} {
		l.Eventually("the pair has a bucket of its own", func() error {
			guest.Send(to, lab.Traffic{Count: 1})
			return isSmall(to)
		})
	}

	if l.RealTimeAllowed() {
		bridge.Host.Vswitchd.SetRealTime(lab.Priority{Level: 1, CPUs: l.CPUs()})
	}

	round := func() (percentOff float64) {
		l.Sleep(time.Second) // the advisor starts with full buckets and small pairs
		for _, to := range []*lab.Endpoint{bursty, bulk} {
			l.Eventually("the pair is small again", func() error { return isSmall(to) })
		}
		wire := uplink.Peer.Capture()
		defer wire.Close()
		requests := guest.Stream(steady, lab.Traffic{Protocol: lab.TCP, Size: 200, Interval: 20 * time.Millisecond})
		transfer := guest.Stream(bulk, lab.Bulk(lab.UDP, 3, 0))
		for range 4 {
			// The burst runs out. What follows it finds tokens again, but comes before the re-check.
			guest.Send(bursty, lab.Traffic{Size: 1400, Count: 40, Interval: 100 * time.Microsecond})
			l.Sleep(150 * time.Millisecond)
			guest.Send(bursty, lab.Traffic{Size: 1400, Count: 8, Interval: 100 * time.Microsecond})
			l.Sleep(600 * time.Millisecond)
			l.Eventually("the pair is small again", func() error { return isSmall(bursty) })
		}
		requests.Stop()
		transfer.Stop()

		sent := wire.Packets().From(guest)
		output, err := controller.CLI("advise", save(l, sent), "--rate", "1Mbit", "--burst", "30KB", "--recheck", "300ms", "--json")
		l.Check(err)
		var report advise.Report
		l.Check(json.Unmarshal([]byte(output), &report))

		advised, measured := float64(report.Outcomes[0].SmallBytes), float64(sent.Tagged(46).Bytes())
		if report.Bytes != uint64(sent.Bytes()) || measured == 0 || measured > 0.5*float64(sent.Bytes()) {
			t.Fatalf("the bridge tagged %.0f of %d bytes small, and the report is %+v", measured, sent.Bytes(), report)
		}
		percentOff = 100 * (advised - measured) / measured
		t.Logf("of %d bytes, the advisor finds %.0f small and the bridge %.0f: %+.2f%%", sent.Bytes(), advised, measured, percentOff)
		return math.Abs(percentOff)
	}

	// The controller's re-checks are late on a stalled machine, which no capture shows. So
	// the median of a fixed number of rounds is judged.
	off := []float64{round(), round(), round()}
	if slices.Sort(off); off[1] > 5 {
		t.Errorf("the advisor and the bridge differ by %.1f percent; want a median within 5", off)
	}
}

func save(l *lab.Lab, packets lab.Packets) string {
	var file bytes.Buffer
	writer := pcapgo.NewWriterNanos(&file)
	l.Check(writer.WriteFileHeader(65535, layers.LinkTypeEthernet))
	for _, p := range packets {
		l.Check(writer.WritePacket(gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(p.Raw), Length: p.Length}, p.Raw))
	}
	path := filepath.Join(l.Dir("capture"), "guest.pcap")
	l.Check(os.WriteFile(path, file.Bytes(), 0o600))
	return path
}
