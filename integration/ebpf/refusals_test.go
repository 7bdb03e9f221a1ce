//go:build integration

package ebpf

import (
	"slices"
	"testing"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/internal/status"
)

// onUserspace returns a scene for a second host of the same fleet, whose bridge is on the userspace datapath.
func onUserspace(first *scene.Scene) *scene.Scene {
	s := *first
	s.Datapath, s.Engine = lab.Userspace, scene.OpenFlow{}
	s.Host = s.AddHost("hv2")
	s.Bridge = s.Host.AddBridge("br0")
	s.VM1, s.Far = s.Bridge.AddGuest("hv2-vm"), s.Bridge.AddUplink("eth0")
	s.Wire = s.Far.Capture()
	return &s
}

func startAgent(s *scene.Scene) *lab.Agent {
	return s.Host.StartAgent([]*lab.Controller{s.Controller}, []*lab.Bridge{s.Bridge})
}

func awaitEngine(s *scene.Scene, engine string) {
	s.AwaitHost("the bridge is tagging with "+engine, func(h api.Host) bool {
		return len(h.Bridges) == 1 && h.Bridges[0].Engine == engine && h.Bridges[0].State == api.BridgeTagging
	})
}

func TestUserspaceDatapathIsRefusedInFavourOfOpenFlow(t *testing.T) {
	s := onUserspace(scene.Bare(t))
	before := s.Footprint()
	refused := startAgent(s)
	s.Check(scene.Contains(s.AwaitProblem("no_hook").Remedy, "without this --bridge, and enrol the bridge with the OpenFlow engine"))
	s.AwaitState(api.BridgeRefused)
	s.Check(scene.Same(s.Footprint(), before))
	s.AssertUntouched(s.VM1)

	s.Check(refused.Stop())
	s.Host.StartAgent([]*lab.Controller{s.Controller}, nil, "--state-dir", refused.StateDir)
	s.Bridge.Enrol(s.Controller)
	awaitEngine(s, status.EngineOpenFlow)
	awaitNoProblem(s)
	s.AssertTagging(s.VM1)
}

// refuseSecondEngine has an agent ask for a bridge that the OpenFlow engine has, and follows the remedy.
func refuseSecondEngine(s *scene.Scene) {
	flows := s.Bridge.Flows()
	s.Enrol()
	startAgent(s)
	remedy := s.AwaitProblem("two_engines").Remedy
	s.Check(scene.Same(s.Hooks(), ""))
	s.AssertTagging(s.VM1)

	s.Host.Run("sh", "-c", remedy)
	s.AwaitHost("one engine is left", func(h api.Host) bool {
		return !slices.ContainsFunc(h.Problems, func(p api.HostProblem) bool { return p.Code == "two_engines" })
	})
	s.Check(scene.Same(s.Bridge.Flows(), flows))
}

func TestBridgeOfTheOpenFlowEngineIsRefused(t *testing.T) {
	s := onUserspace(scene.Bare(t))
	refuseSecondEngine(s)
	// Only on the kernel datapath can the agent go on to take the bridge.
	s.AwaitProblem("no_hook")
}

func testTakeoverFromOpenFlow(t *testing.T) {
	s := scene.Cabled(t)
	s.Engine = scene.OpenFlow{}
	refuseSecondEngine(s)
	s.Engine = &scene.EBPF{}
	awaitEngine(s, status.EngineEBPF)
	awaitNoProblem(s)
	s.Classes("eth0")
	s.AssertTagging(s.VM1)
}
