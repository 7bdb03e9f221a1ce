package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/smallfirst/smallfirst/internal/host/offload"
	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
)

func (h *Helper) plan(ctx context.Context, journal *setting.Journal) []setting.Setting {
	h.view, h.viewErr = h.vswitch.View(ctx)
	if h.options.Agent != nil {
		h.queues, h.roots = h.options.Agent.Queues(), map[string][]setting.Setting{}
	}
	return append(h.planNetwork(h.view, h.viewErr), h.planScheduler(journal)...)
}

func (h *Helper) planNetwork(view vswitch.View, viewErr error) (settings []setting.Setting) {
	const target = "Open vSwitch"
	switch failure := (setting.Setting{Target: target, Name: "database", Err: viewErr}); {
	case errors.Is(viewErr, vswitch.ErrStale):
		settings = append(settings, failure)
	case errors.Is(viewErr, vswitch.ErrNotRunning) && !h.expectOVSDB:
		// The helper also serves hosts without Open vSwitch.
	case viewErr != nil:
		// Without the database we cannot know whose the queues are.
		return []setting.Setting{failure}
	}
	for _, problem := range view.Problems {
		settings = append(settings, setting.Setting{Target: target, Name: "external_ids", Err: problem})
	}
	for _, why := range view.Ignored {
		settings = append(settings, setting.Setting{Target: target, Name: "external_ids", Reason: why})
	}

	names := h.options.Uplinks
	if len(names) == 0 || h.queues != nil {
		names = view.Uplinks
	}
	if h.queues != nil {
		settings = append(settings, h.planAgentQueues(view)...)
	} else if len(names) == 0 {
		why := cmp.Or(viewErr, errors.New("no interface of an enrolled bridge has smallfirst-role=uplink"))
		settings = append(settings, setting.Setting{Target: "uplinks", Name: "queue", Reason: fmt.Sprintf("%v; give --uplink", why)})
	}
	for _, name := range names {
		uplink := view.Ports[name]
		uplink.Name, uplink.Rate = name, cmp.Or(h.options.LinkRate, uplink.Rate)
		settings = append(settings, h.planQueues(uplink, *cmp.Or(view.SmallDSCP, &h.options.SmallDSCP))...)
		if view.Kernel && view.SmallDSCP != nil && view.LargeDSCP != nil {
			settings = append(settings, h.planGuard(name, offload.Tags{Small: *view.SmallDSCP, Large: *view.LargeDSCP}))
		}
	}
	if view.ControllerLimitsZones {
		return settings
	}
	return append(settings, h.zones.Plan(h.options.OVSRunDir, view.Zones)...)
}

func (h *Helper) planScheduler(journal *setting.Journal) []setting.Setting {
	o := &h.options
	if o.Scheduler == SchedulerOff {
		return nil
	}
	if sched.OnXen() {
		settings := sched.XenSlices(o.Slice)
		if o.Scheduler == Boost {
			settings = append(settings, setting.Setting{Target: "Xen", Name: "boost", Reason: "Xen has no setting for it"})
		}
		return settings
	}
	threads, err := o.Threads.Find()
	if err != nil {
		return []setting.Setting{{Target: "threads", Name: string(o.Scheduler), Err: err}}
	}
	var settings []setting.Setting
	if o.Scheduler == Boost {
		settings = h.supervisor.Plan(threads, journal)
	} else {
		settings = sched.Slices(threads, o.Slice)
	}
	if len(threads) == 0 {
		settings = append(settings, setting.Setting{
			Target: "threads", Name: string(o.Scheduler),
			Reason: "none found; QEMU names its vCPU threads only with -name debug-threads=on",
		})
	}
	return settings
}
