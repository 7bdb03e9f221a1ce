package openflow

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

// drainTime lets packets leave the pipeline, and the datapath's cache forget flows that have gone.
const drainTime = 500 * time.Millisecond

// session reconciles a bridge over one set of connections. First contact, a new policy, a
// new pair and drift all take the same path: tell the state, then carry out its plans.
type session struct {
	*bridge
	connections
	// dialled holds the new connection that has ended the session, if one has.
	dialled connections
	state   *meter.Bridge
	// followed is what state was configured from, and refusals why it was given no
	// guests, if it was not.
	followed *bridgeState
	refusals []status.HostProblem
	// synced is set once the switch has confirmed followed, or an earlier state of this session.
	synced bool
	// waitingSince, unless zero, is since when the guests have been waiting for the meter bridge.
	waitingSince time.Time
	audit
	queues   queueWatch
	unjudged unjudgedWatch
}

func (s *session) run(ctx context.Context) error {
	if err := s.begin(ctx); err != nil {
		return err
	}
	checks := time.NewTicker(checkInterval)
	defer checks.Stop()
	for s.dialled == (connections{}) {
		if err := s.sync(ctx); err != nil {
			return err
		}
		if err := s.step(ctx, checks.C); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) begin(ctx context.Context) error {
	// All events come from the meter bridge, so the bridge's own controller hears none of them.
	if meters := s.meterConn; meters != nil {
		if err := s.call(ctx, func(ctx context.Context) error { return meters.Listen(ctx, s.engine.service.layout.ControllerID()) }); err != nil {
			return err
		}
	}
	// The guests come first, so that the survey can give them their pairs back.
	s.state.Configure(s.desired.config)
	return s.survey(ctx)
}

// call talks to the switch.
func (s *session) call(ctx context.Context, request func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	s.unlocked(func() { err = request(ctx) })
	return err
}

// step waits for one thing to happen, and tells the state.
func (s *session) step(ctx context.Context, checks <-chan time.Time) (err error) {
	var rechecks <-chan time.Time
	var events <-chan ofctl.Event
	var metersDone <-chan struct{}
	if meters := s.meterConn; meters != nil {
		events, metersDone = meters.Events(), meters.Done()
		if due := s.state.NextRecheck(); !due.IsZero() {
			rechecks = time.After(time.Until(due))
		}
	}
	var event ofctl.Event
	var work func(context.Context) error
	s.unlocked(func() {
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-s.conn.Done():
			err = s.conn.Err()
		case <-metersDone:
			err = s.meterConn.Err()
		case s.dialled.conn = <-s.own.dialled:
		case s.dialled.meterConn = <-s.meters.dialled:
		case <-s.changed:
			work = s.checkNewQueues
		case event = <-events:
		case <-rechecks:
			work = s.recheck
		case <-checks:
			work = s.check
		}
	})
	if event != nil {
		s.notice(event)
		s.drainEvents()
	}
	if work != nil {
		return work(ctx)
	}
	return err
}

func (s *session) notice(event ofctl.Event) {
	s.engine.service.counters.events.Add(1)
	if _, expired := event.(ofctl.FlowExpired); expired {
		s.expiries = true
	}
	s.state.Notice(time.Now(), event)
}

// drainEvents takes in those that wait now.
func (s *session) drainEvents() {
	if meters := s.meterConn; meters != nil {
		for range len(meters.Events()) {
			s.notice(<-meters.Events())
		}
	}
}

func (s *session) recheck(ctx context.Context) error {
	now := time.Now()
	due := s.state.Due(now)
	if len(due) == 0 {
		return nil
	}
	var samples []ofctl.MeterStats
	err := s.call(ctx, func(ctx context.Context) (err error) {
		samples, err = s.meterConn.MeterStats(ctx, due...)
		return err
	})
	if err == nil {
		s.engine.service.counters.rechecks.Add(uint64(len(due)))
		s.state.Recheck(now, due, samples)
	}
	return err
}

// follow configures the state anew if what is desired, or our reasons to refuse it, have changed.
func (s *session) follow() {
	refusals := s.refusalReasons()
	if s.followed != s.desired || (len(refusals) == 0) != (len(s.refusals) == 0) {
		if len(refusals) == 0 {
			s.state.Configure(s.desired.config)
		} else {
			s.state.Configure(meter.Config{})
		}
	}
	if s.followed != nil && s.followed != s.desired && !slices.EqualFunc(s.followed.config.Guests, s.desired.config.Guests, sameInterface) {
		// Hypervisors rewrite a bridge's flows as VMs come and go. That is no fight.
		s.repairs = repairs{}
	}
	s.followed, s.refusals, s.empty = s.desired, refusals, s.empty && !s.desired.active
}

func sameInterface(a, b meter.Guest) bool { return a.Identity == b.Identity }

// awaitsMeterBridge tells whether the guests cannot be served yet. The bridge's flows stay
// as they are meanwhile, since those of an earlier controller may well be tagging.
func (s *session) awaitsMeterBridge() bool {
	if len(s.followed.guests) == 0 || len(s.refusals) > 0 || s.meterConn != nil && s.followed.meterBridge.port != 0 {
		s.waitingSince = time.Time{}
		return false
	}
	if s.synced = false; s.waitingSince.IsZero() {
		s.waitingSince = time.Now()
	}
	return true
}

// sync returns once the switch has confirmed that it holds what it should, or has to wait.
func (s *session) sync(ctx context.Context) error {
	for s.follow(); !s.awaitsMeterBridge(); s.follow() {
		if s.state.Settled() {
			s.failure, s.synced = nil, true
			s.backoff.Reset()
			s.outage.end(time.Now())
			if len(s.refusals) == 0 {
				s.confirmed, s.empty = s.followed, !s.followed.active
			}
			return nil
		}
		err := s.unhook(ctx)
		if err == nil {
			err = s.addMeters(ctx)
		}
		if errors.Is(err, ofctl.ErrMeterExists) {
			// Someone else has added a meter with an id of ours. The survey takes it in.
			err = s.survey(ctx)
		} else if err == nil {
			err = s.changeFlows(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *session) unhook(ctx context.Context) error {
	hooks := s.state.PlanUnhook()
	if len(hooks) == 0 {
		return nil
	}
	return s.call(ctx, func(ctx context.Context) error {
		if err := s.conn.ChangeFlows(ctx, hooks, nil); err != nil {
			return err
		}
		return drain(ctx)
	})
}

func drain(ctx context.Context) error {
	select {
	case <-time.After(drainTime):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *session) addMeters(ctx context.Context) error {
	changes := s.state.PlanMeters()
	refused, err := s.changeMeters(ctx, s.meterConn, changes)
	for _, m := range changes.Add {
		reason, wasRefused := refused[m.ID]
		if !wasRefused {
			continue
		}
		delete(refused, m.ID)
		s.engine.service.counters.openFlowErrors.Add(1)
		if s.state.Refused(m.ID); reason == ofctl.ErrMeterExists {
			err = reason
		} else {
			// Open vSwitch names a full datapath in more than one way.
			s.state.NoRoom(m.ID)
		}
	}
	for _, reason := range refused {
		if err == nil {
			err = reason
		}
	}
	return err
}

func (s *session) changeMeters(ctx context.Context, conn *ofctl.Conn, changes ofctl.MeterChanges) (refused map[uint32]ofctl.Error, err error) {
	count := len(changes.Add) + len(changes.Modify) + len(changes.Delete)
	if count == 0 {
		return nil, nil
	}
	s.engine.service.counters.meterChanges.Add(uint64(count))
	err = s.call(ctx, func(ctx context.Context) (err error) {
		refused, err = conn.ChangeMeters(ctx, changes)
		return err
	})
	return refused, err
}

func (s *session) changeFlows(ctx context.Context) error {
	plan := s.state.PlanFlows()
	meters := plan.MeterBridge
	s.engine.service.counters.flowChanges.Add(uint64(len(plan.Remove) + len(plan.Add) + len(meters.Remove) + len(meters.Add)))
	err := s.call(ctx, func(ctx context.Context) error {
		if len(meters.Remove)+len(meters.Add) > 0 {
			if err := s.meterConn.ChangeFlows(ctx, meters.Remove, meters.Add); err != nil {
				return err
			}
		}
		if err := s.conn.ChangeFlows(ctx, plan.Remove, plan.Add); err != nil || len(plan.DeleteMeters) == 0 {
			return err
		}
		// These are the first release's. A cached flow whose meter has gone would make all its packets small.
		return drain(ctx)
	})
	if err == nil {
		_, err = s.changeMeters(ctx, s.conn, ofctl.MeterChanges{Delete: plan.DeleteMeters})
	}
	if err == nil {
		_, err = s.changeMeters(ctx, s.meterConn, ofctl.MeterChanges{Delete: meters.DeleteMeters})
	}
	return err
}
