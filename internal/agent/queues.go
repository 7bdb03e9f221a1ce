package agent

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/queues"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// queueGrace is how long Open vSwitch and the helper may take to make or remove an uplink's queues.
const queueGrace = 5 * time.Second

// queueReport is the helper's last word: by device, why it lacks the queues that were asked for.
type queueReport struct {
	asked   *host.Queues
	lacking map[string]string
}

// Queues returns the same pointer while nothing has changed.
func (a *Agent) Queues() *host.Queues {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.queues
}

func (a *Agent) setQueues(wanted *host.Queues) (changed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if changed = !reflect.DeepEqual(a.queues, wanted); changed {
		a.queues = wanted
	}
	return changed
}

// Report takes the helper's word on the queues.
func (a *Agent) Report(asked *host.Queues, lacking map[string]string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if report := (queueReport{asked, lacking}); asked != a.report.asked || !reflect.DeepEqual(report, a.report) {
		a.report = report
		a.reported.Raise()
	}
}

// queues are what the helper should make of a plan.
func (s survey) queues(planned *plan.Host) *host.Queues {
	wanted := &host.Queues{SmallDSCP: planned.Limits.SmallDSCP}
	unknown := false
	for _, b := range planned.Bridges {
		unknown = unknown || b.Obstacle == enrolment.NoDatabase
		for _, uplink := range b.Uplinks {
			for _, number := range uplink.Numbers {
				device := s.devices[int(number)]
				unknown = unknown || s.db == nil && s.devices[device.Master].Kind == enrolment.OVSDevice
				listed := slices.ContainsFunc(wanted.Uplinks, func(u txqueue.Uplink) bool { return u.Name == device.Name })
				if uplink.Queueing == plan.TwoClasses && !listed {
					wanted.Uplinks = append(wanted.Uplinks, txqueue.Uplink{Name: device.Name, Rate: uplink.StatedRate, BesideOVN: s.hasOVN()})
				}
			}
		}
	}
	if unknown && planned.Limits.Mode == policy.Enforce {
		return &host.Queues{Undecided: "Open vSwitch's database does not answer, so it is not known whose the queues are"}
	}
	return wanted
}

func (s survey) hasOVN() bool {
	if s.db == nil {
		return false
	}
	_, root := s.db.Root()
	return root.ExternalIDs["ovn-remote"] != ""
}

type queueState struct {
	// inPlace is by the uplink's name.
	inPlace  map[string]bool
	problems []status.HostProblem
	// rows are the ports that should have a row of ours, and nil while the rows should stay as they are.
	rows map[ovsdb.UUID]queues.Want
	// settled is set once the queues are as planned, or problems say why not.
	settled bool
}

func (l *loop) queueState(now time.Time) queueState {
	l.mu.Lock()
	wanted, report := l.queues, l.report
	l.mu.Unlock()
	state := queueState{inPlace: map[string]bool{}, settled: report.asked == wanted}
	// A row goes only after our qdisc, which would keep Open vSwitch from making someone else's.
	if state.settled && wanted.Undecided == "" && l.survey.connected {
		state.rows = l.wantedRows()
	}
	var missing []status.HostProblem
	for _, b := range l.plan.Bridges {
		for _, uplink := range b.Uplinks {
			if uplink.Queueing != plan.TwoClasses {
				continue
			}
			why := wanted.Undecided
			for _, number := range uplink.Numbers {
				why = cmp.Or(why, report.whyNot(l.survey.devices[int(number)].Name))
			}
			if state.inPlace[uplink.Name] = why == ""; why != "" {
				missing = append(missing, problem.QueuesFailed(b.Name, uplink.Name, why))
			}
		}
	}
	rowsDue := state.rows != nil && len(rowOwner.Plan(*l.survey.db, state.rows)) > 0
	switch {
	case len(missing) == 0 && !rowsDue:
		l.queuesSince = now
	case now.Sub(l.queuesSince) > queueGrace:
		state.problems = missing
	default:
		state.settled = false
	}
	return state
}

func (r queueReport) whyNot(device string) string {
	if r.asked == nil || !slices.ContainsFunc(r.asked.Uplinks, func(u txqueue.Uplink) bool { return u.Name == device }) {
		return "they have not been set up yet"
	}
	return r.lacking[device]
}

func (l *loop) wantedRows() map[ovsdb.UUID]queues.Want {
	rows := map[ovsdb.UUID]queues.Want{}
	for _, b := range l.plan.Bridges {
		for _, uplink := range b.Uplinks {
			port, isOVS := l.survey.db.Ports[ovsdb.UUID(uplink.ID)]
			// Without the row Open vSwitch might delete a qdisc that someone has put in the place of ours.
			shields := l.plan.Limits.Mode == policy.Enforce && len(port.QoS) > 0 && !rowOwner.Foreign(*l.survey.db, ovsdb.UUID(uplink.ID)) &&
				slices.ContainsFunc(uplink.Numbers, func(number uint32) bool { return l.links[int(number)].ForeignQdisc != "" })
			if isOVS && (uplink.Queueing == plan.TwoClasses || shields) {
				rows[ovsdb.UUID(uplink.ID)] = queues.Want{}
			}
		}
	}
	return rows
}
