package host

import (
	"context"
	"slices"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// Agent is the part of smallfirst-host that follows a controller. The helper calls Run and
// Remove only while it holds the state directory.
type Agent interface {
	// Run raises changed when Queues has something new.
	Run(ctx context.Context, changed wake.Signal) error
	// Check is Run's first step, without changing anything.
	Check(ctx context.Context) []setting.Result
	// Queues is nil if the agent has no bridge, and so no say in the uplinks.
	Queues() *Queues
	// Report tells, by uplink, why it lacks the queues that were asked for.
	Report(asked *Queues, lacking map[string]string)
	// Remove undoes all that any Run did.
	Remove() []setting.Result
}

// Queues are those that an agent wants.
type Queues struct {
	// Undecided, unless empty, is why the queues should stay as they are for now.
	Undecided string
	Uplinks   []txqueue.Uplink
	SmallDSCP uint8
}

func (h *Helper) planAgentQueues(view vswitch.View) (settings []setting.Setting) {
	if h.queues.Undecided != "" {
		return []setting.Setting{{Target: "uplinks", Name: "queue", Reason: h.queues.Undecided, Undecided: true}}
	}
	for _, wanted := range h.queues.Uplinks {
		uplink := view.Ports[wanted.Name]
		uplink.Name, uplink.Rate, uplink.BesideOVN = wanted.Name, wanted.Rate, wanted.BesideOVN
		for _, s := range h.planQueues(uplink, h.queues.SmallDSCP) {
			if settings = append(settings, s); s.Name == txqueue.RootQueue || s.Knob == nil && s.Err != nil {
				h.roots[uplink.Name] = append(h.roots[uplink.Name], s)
			}
		}
	}
	return settings
}

// lackingQueues goes by the root of each uplink or, for a bond, by those of its members.
func (h *Helper) lackingQueues(results []setting.Result) map[string]string {
	lacking := map[string]string{}
	for _, uplink := range h.queues.Uplinks {
		if len(h.roots[uplink.Name]) == 0 {
			lacking[uplink.Name] = "it has no root qdisc that we can set up"
		}
		for _, root := range h.roots[uplink.Name] {
			switch i := slices.IndexFunc(results, func(r setting.Result) bool { return r.Target == root.Target && r.Setting == root.Name }); {
			case i < 0:
				lacking[uplink.Name] = "the journal cannot be written, or " + root.Target + " is gone"
			case results[i].State != setting.InPlace && results[i].State != setting.Applied:
				lacking[uplink.Name] = root.Target + ": " + results[i].Reason
			}
		}
	}
	return lacking
}
