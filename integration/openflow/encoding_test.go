//go:build integration

package openflow

import (
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

var update = flag.Bool("update", false, "rewrite testdata/*.flows")

func contentsOf(s *scene.Scene, conn *ofctl.Conn) (contents meter.Contents) {
	var err error
	contents.Flows, err = conn.Flows(s.Context(), ofctl.Selection{})
	s.Check(err)
	contents.Meters, err = conn.Meters(s.Context())
	s.Check(err)
	return contents
}

func defaultLimits() policy.Thresholds {
	return policy.NewIntent(1, policy.Default(), nil, nil).ForHost("hv1", 0)
}

// Open vSwitch decodes each flow and meter, prints it, and encodes it again for us.
// The files in testdata are thus the pipeline as an operator sees it.
func TestControlEncodingsAreOpenVSwitchsOwn(t *testing.T) {
	t.Parallel()
	s := &scene.Scene{Lab: labtest.New(t), T: t}
	s.Host = s.AddHost("hv1")
	for name, tagging := range map[string]meter.Tagging{
		"kernel":    {Enforce: true, SmallDSCP: small, SmallQueue: 1, MeterPort: 65279},
		"userspace": {Enforce: true, SmallDSCP: small, SmallQueue: 1, MeterPort: 65279, Userspace: true},
		"observe":   {MeterPort: 65279},
	} {
		s.Bridge = s.Host.AddBridge(name)
		s.Host.Vsctl("set-fail-mode", s.Host.AddBridge(meterBridge(s).Name).Name, "secure")
		conn, meters, state := openflow(s, s.Bridge), openflow(s, meterBridge(s)), meter.NewSplitBridge(meter.DefaultLayout())
		state.Configure(meter.Config{Tagging: tagging, Guests: []meter.Guest{{Number: 1, Identity: "vm1", Port: 7, Limits: defaultLimits()}}})
		state.Survey(time.Now(), meter.Contents{})
		s.VM1, s.Far = s.Bridge.AddGuest("vm-"+name), s.Bridge.AddUplink("up-"+name)
		s.VM1.MAC = []byte{2, 0, 0, 0, 0, 7}
		for _, to := range []netip.Addr{scene.Nowhere, netip.MustParseAddr("2001:db8:bad::1")} {
			state.Notice(time.Now(), ofctl.PacketIn{Metadata: ofctl.Matching(ofctl.InPort(7)), Head: s.Packet(s.VM1).To(to.String()).UDP(7, 7, 0)})
		}
		_, err := meters.ChangeMeters(t.Context(), state.PlanMeters())
		s.Check(err)
		plan := state.PlanFlows()
		s.Check(meters.ChangeFlows(t.Context(), nil, plan.MeterBridge.Add))
		s.Check(conn.ChangeFlows(t.Context(), nil, plan.Add))

		contents := contentsOf(s, conn)
		contents.MeterBridge = new(contentsOf(s, meters))
		if findings := state.Survey(time.Now(), contents); findings.Drifted || !findings.CatchAll {
			t.Errorf("%s: what was written reads back as %+v", name, findings)
		}

		golden := "testdata/" + name + ".flows"
		if *update {
			s.Check(os.WriteFile(golden, []byte(holdings(s)), 0o644))
		}
		want, err := os.ReadFile(golden)
		s.Check(err)
		s.Check(scene.Same(holdings(s), string(want)))
	}
}

// This is a program that was written against the first release's packages.
func TestProgramWithOneBridgeAndOneConnectionTags(t *testing.T) {
	s := scene.Cabled(t)
	layout, limits := meter.DefaultLayout(), defaultLimits()
	limits.Rate = s.Rate
	conn, state := openflow(s, s.Bridge), meter.NewBridge(layout)
	s.Check(conn.Listen(t.Context(), layout.ControllerID()))
	state.Configure(meter.Config{
		Tagging: meter.Tagging{Enforce: true, SmallDSCP: small, Userspace: !s.Kernel()},
		Guests:  []meter.Guest{{Number: 1, Identity: "vm1", Port: 1, Limits: limits}},
	})
	state.Survey(time.Now(), contentsOf(s, conn))
	sync := func() {
		for len(conn.Events()) > 0 {
			state.Notice(time.Now(), <-conn.Events())
		}
		_, err := conn.ChangeMeters(t.Context(), state.PlanMeters())
		s.Check(err)
		plan := state.PlanFlows()
		s.Check(conn.ChangeFlows(t.Context(), plan.Remove, plan.Add))
		s.Settle()
	}
	sync()
	for _, protocol := range []lab.Protocol{lab.Ping, lab.TCP} {
		labtest.Delivered(t, s.Far.Send(s.VM1, s.Few(protocol, false)))
		labtest.Tagged(t, s.Sent(s.VM1), small)
	}
	if sync(); len(state.Pairs()) != 1 {
		t.Fatalf("the pairs are %+v", state.Pairs())
	}
	labtest.Delivered(t, s.VM1.Send(s.Far, s.Bulk(lab.UDP, 200)))
	s.AssertBulk(s.Sent(s.VM1), 1.5)
	fragments := s.Bulk(lab.UDP, 40)
	fragments.Size = 4000
	labtest.Delivered(t, s.VM1.Send(s.Far, fragments))
}
