package agent

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// How often to look for what nothing announces.
const tickInterval, tunnelInterval = time.Second, 5 * time.Second

// loop is the state of one Run. One goroutine uses it.
type loop struct {
	*Agent
	follower      deviceFollower
	queuesChanged wake.Signal
	engine        *ebpf.Engine
	writer        *writer
	controllers   *controllers

	survey survey
	// links are the uplinks' devices, by index, and stale those to look at again.
	links  map[int]enrolment.Link
	stale  map[int]bool
	record lastpolicy.Record
	// ordered is the last plan that a controller sent, and plan our own of the ports as they are now.
	ordered, plan *plan.Host
	// queuesSince is when the queues were last as wanted, or other ones were wanted.
	queuesSince, tunnelsRead time.Time
	confirmed                int64
	logged                   map[status.HostProblem]bool
}

func newLoop(a *Agent, follower deviceFollower, record lastpolicy.Record, queuesChanged wake.Signal) *loop {
	l := &loop{
		Agent: a, follower: follower, record: record, queuesChanged: queuesChanged,
		writer: newWriter(a.StateDir, a.database), links: map[int]enrolment.Link{}, stale: map[int]bool{},
		controllers: &controllers{agent: a},
	}
	l.engine = ebpf.New(a.kernel.datapath, l.controllers, a.Logger)
	l.controllers.engine = l.engine
	return l
}

func (l *loop) run(ctx context.Context) error {
	defer l.engine.Close()
	defer l.controllers.stop()
	ticks := time.NewTicker(tickInterval)
	defer ticks.Stop()
	for next := replan; ctx.Err() == nil; next = l.wait(ctx, ticks.C) {
		if next == replan {
			if err := l.replan(ctx); err != nil {
				return err
			}
		}
		if next != rest {
			l.publish(time.Now())
		}
	}
	return nil
}

// step is what an event calls for.
type step int

const (
	rest step = iota
	publish
	replan // and publish
)

func (l *loop) wait(ctx context.Context, ticks <-chan time.Time) step {
	select {
	case <-ctx.Done():
	case <-l.engine.NewPairs():
		l.engine.FindDestinations(time.Now())
	case <-l.follower.Changed():
		return replan
	case <-l.database.changed:
		return replan
	case <-l.controllers.client.Changed():
		if l.takeOrders() {
			return replan
		}
	case <-l.engine.Adoptions():
		l.engine.Adopt()
		return publish
	case <-l.reported:
		return publish
	case <-l.writer.done:
		return publish
	case now := <-ticks:
		l.engine.Tick(now)
		if l.doubtTunnels(now); l.survey.err != nil {
			return replan
		}
		return publish
	}
	return rest
}

// doubtTunnels has our bridges' tunnel devices read again. The kernel does not always announce a new tos.
func (l *loop) doubtTunnels(now time.Time) {
	if now.Sub(l.tunnelsRead) < tunnelInterval {
		return
	}
	l.tunnelsRead = now
	for _, b := range l.survey.facts.Bridges {
		for _, port := range slices.Concat(b.Ports, b.TunnelsBeyond) {
			if port.TunnelMaker == enrolment.MadeByIPLink {
				l.follower.Doubt(int(port.Interfaces[0].Number))
			}
		}
	}
}

// takeOrders tells whether they have a new plan.
func (l *loop) takeOrders() bool {
	orders := l.controllers.client.Orders()
	l.engine.Resolve(orders.Destinations)
	if orders.Plan == nil || orders.Plan == l.ordered {
		return false
	}
	l.ordered, l.record.Policy = orders.Plan, lastpolicy.Learn(l.record.Policy, orders.Plan, orders.MaxPairs)
	return true
}

// replan looks at the host, and brings the guests in line before anything slower is done.
func (l *loop) replan(ctx context.Context) error {
	all, touched, err := l.follower.Read()
	if err != nil && l.controllers.client == nil {
		return err
	}
	if l.survey.err = err; err != nil {
		return nil
	}
	for _, index := range touched {
		if _, isUplink := l.links[index]; isUplink {
			l.stale[index] = true
		}
	}
	maps.DeleteFunc(l.links, func(index int, _ enrolment.Link) bool { return all[index].Index == 0 })
	l.survey = l.look(all, l.link, l.record.SystemID)
	if l.record.SystemID = l.survey.systemID; l.survey.lacksDatabase() {
		l.database.missed.Raise()
	}
	if last := l.record.Policy; last != nil {
		l.plan = plan.Make(last, l.survey.facts)
		if len(l.Bridges) > 0 {
			l.engine.Apply(l.plan, last.MaxPairs(), l.survey.mayBeGuest)
			l.engine.Mend(time.Now(), touched)
			if l.setQueues(l.survey.queues(l.plan)) {
				l.queuesSince = time.Now()
				l.queuesChanged.Raise()
			}
		}
	}
	if err := l.controllers.dialAs(ctx, l.survey.facts.Name); err != nil {
		return err
	}
	l.controllers.client.SetFacts(l.survey.facts)
	return nil
}

// link keeps the speed of a link that has gone down, and so the host its thresholds.
func (l *loop) link(device enrolment.Device) enrolment.Link {
	was, known := l.links[device.Index]
	if known && !l.stale[device.Index] {
		return was
	}
	now := l.kernel.link(device)
	if now.Speed == 0 && !device.Up {
		now.Speed = was.Speed
	}
	l.links[device.Index] = now
	delete(l.stale, device.Index)
	return now
}

// publish hands the writer its work, and the controller our status.
func (l *loop) publish(now time.Time) {
	if l.plan == nil {
		return
	}
	s := channel.Status{Problems: slices.Clone(l.plan.Problems)}
	if len(l.Bridges) == 0 {
		s.Revision = l.plan.Revision
		l.controllers.client.SetStatus(s)
		return
	}
	queues := l.queueState(now)
	l.record.QueueRows = len(queues.rows) > 0 || hasRows(l.survey.db) || l.record.QueueRows && l.survey.db == nil
	l.writer.want(job{l.record, queues.rows})
	written := l.writer.outcome()

	engine := l.engine.Status(now)
	if engine == nil {
		return
	}
	s.Bridges, s.Traffic, s.Problems = engine.Bridges, engine.Traffic, append(engine.Problems, queues.problems...)
	for _, b := range s.Bridges {
		for i, uplink := range b.Uplinks {
			b.Uplinks[i].Queues = queues.inPlace[uplink.Name]
		}
		if l.survey.db != nil && !l.survey.connected && b.Datapath == enrolment.KernelDatapath {
			s.Problems = append(s.Problems, problem.NoDatabase(b.Name))
		}
	}
	if written.fileErr != nil {
		s.Problems = append(s.Problems, problem.PolicyNotKept(written.fileErr))
	}
	if written.rowsErr != nil {
		s.Problems = append(s.Problems, problem.Database(written.rowsErr))
	}
	if l.survey.err != nil {
		s.Problems = append(s.Problems, problem.Program("", "new guests are not found", l.survey.err))
	}
	switch {
	case engine.Revision == 0 || l.survey.err != nil:
		l.confirmed = 0
	case queues.settled && written.policy == l.record.Policy && covers(l.ordered, l.plan):
		l.confirmed = engine.Revision
	}
	s.Revision = l.confirmed
	l.controllers.client.SetStatus(s)
	l.logProblems(s.Problems)
}

// covers tells whether a controller has planned every guest, so that none runs on remembered thresholds.
func covers(ordered, own *plan.Host) bool {
	if ordered == nil {
		return false
	}
	planned := map[[3]string]bool{}
	for _, b := range ordered.Bridges {
		for _, g := range b.Guests {
			planned[[3]string{g.Name, g.VMID, g.PortID}] = true
		}
	}
	return !slices.ContainsFunc(own.Bridges, func(b plan.Bridge) bool {
		return slices.ContainsFunc(b.Guests, func(g plan.Guest) bool { return !planned[[3]string{g.Name, g.VMID, g.PortID}] })
	})
}

func (l *loop) logProblems(problems []status.HostProblem) {
	logged := make(map[status.HostProblem]bool, len(problems))
	for _, p := range problems {
		if logged[p] = true; !l.logged[p] {
			l.Logger.Warn(p.Message, "problem", p.Code, "remedy", p.Remedy)
		}
	}
	l.logged = logged
}
