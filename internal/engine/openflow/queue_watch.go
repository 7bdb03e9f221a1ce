package openflow

import (
	"context"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/ofctl"
)

// queueGrace is how long ovs-vswitchd may take to make an uplink's queues.
const queueGrace = 3 * time.Second

// queueWatch knows which uplinks really have our queues. The database cannot tell: it
// keeps its rows when someone replaces the root qdisc.
type queueWatch struct {
	// present and missingSince are by the uplink's id.
	present      map[string]bool
	missingSince map[string]time.Time
}

func wantsQueues(uplink plan.Uplink) bool { return uplink.Queueing == plan.TwoClasses }

func (w *queueWatch) read(now time.Time, uplinks []plan.Uplink, stats []ofctl.QueueStats) {
	next := queueWatch{map[string]bool{}, map[string]time.Time{}}
	lacksSmallQueue := func(port uint32) bool {
		return !slices.ContainsFunc(stats, func(q ofctl.QueueStats) bool { return q.Port == port && q.Queue == queues.Small })
	}
	for _, uplink := range uplinks {
		switch since, known := w.missingSince[uplink.ID]; {
		case !wantsQueues(uplink) || len(uplink.Numbers) == 0:
		case !slices.ContainsFunc(uplink.Numbers, lacksSmallQueue):
			next.present[uplink.ID] = true
		case known:
			next.missingSince[uplink.ID] = since
		default:
			next.missingSince[uplink.ID] = now
		}
	}
	*w = next
}

func (w *queueWatch) overdue(now time.Time, uplink plan.Uplink) bool {
	since, missing := w.missingSince[uplink.ID]
	return missing && wantsQueues(uplink) && now.Sub(since) > queueGrace
}

// checkNewQueues does not wait for the next check to find that an uplink has got its queues.
func (s *session) checkNewQueues(ctx context.Context) error {
	if !slices.ContainsFunc(s.desired.Uplinks, func(u plan.Uplink) bool { return wantsQueues(u) && !s.queues.present[u.ID] }) {
		return nil
	}
	return s.checkQueues(ctx)
}

func (s *session) checkQueues(ctx context.Context) (err error) {
	var stats []ofctl.QueueStats
	uplinks := s.desired.Uplinks
	if !s.desired.active || len(s.refusals) > 0 {
		uplinks = nil
	}
	if slices.ContainsFunc(uplinks, wantsQueues) {
		err = s.call(ctx, func(ctx context.Context) (err error) {
			stats, err = s.conn.QueueStats(ctx)
			return err
		})
	}
	if err == nil {
		s.queues.read(time.Now(), uplinks, stats)
	}
	return err
}
