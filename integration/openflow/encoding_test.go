//go:build integration

package openflow

import (
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

var update = flag.Bool("update", false, "rewrite testdata/*.flows")

// Open vSwitch decodes each flow and meter, prints it, and encodes it again for us.
// The files in testdata are thus the pipeline as an operator sees it.
func TestControlEncodingsAreOpenVSwitchsOwn(t *testing.T) {
	t.Parallel()
	s := &scene.Scene{Lab: labtest.New(t), T: t}
	s.Host = s.AddHost("hv1")
	for _, datapath := range []string{"kernel", "userspace"} {
		bridge := s.Host.AddBridge(datapath)
		conn, state := openflow(s, bridge), meter.NewBridge(meter.DefaultLayout())
		state.Configure(meter.Config{
			Tagging: meter.Tagging{Enforce: true, SmallDSCP: small, SmallQueue: 1, Userspace: datapath == "userspace"},
			Guests:  []meter.Guest{{Number: 1, Identity: "vm1", Port: 7, Limits: policy.NewIntent(1, policy.Default(), nil, nil).ForHost("hv1", 0)}},
		})
		state.Survey(time.Now(), meter.Contents{})
		s.VM1, s.Far = bridge.AddGuest("vm-"+datapath), bridge.AddUplink("up-"+datapath)
		s.VM1.MAC = []byte{2, 0, 0, 0, 0, 7}
		for _, to := range []netip.Addr{scene.Nowhere, netip.MustParseAddr("2001:db8:bad::1")} {
			state.Notice(time.Now(), ofctl.PacketIn{Metadata: ofctl.Matching(ofctl.InPort(7)), Head: s.Packet(s.VM1).To(to.String()).UDP(7, 7, 0)})
		}
		_, err := conn.ChangeMeters(t.Context(), state.PlanMeters())
		s.Check(err)
		s.Check(conn.ChangeFlows(t.Context(), nil, state.PlanFlows().Add))

		var contents meter.Contents
		contents.Flows, err = conn.Flows(t.Context(), ofctl.Selection{})
		s.Check(err)
		contents.Meters, err = conn.Meters(t.Context())
		s.Check(err)
		if findings := state.Survey(time.Now(), contents); findings.Drifted || !findings.CatchAll {
			t.Errorf("%s: what was written reads back as %+v", datapath, findings)
		}

		s.Bridge = bridge
		golden := "testdata/" + datapath + ".flows"
		if *update {
			s.Check(os.WriteFile(golden, []byte(holdings(s)), 0o644))
		}
		want, err := os.ReadFile(golden)
		s.Check(err)
		s.Check(scene.Same(holdings(s), string(want)))
	}
}
