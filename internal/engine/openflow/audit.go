package openflow

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

const (
	// A check costs the same on any bridge, and notices a flow or meter that has gone.
	checkInterval = 2 * time.Second
	// A survey reads everything, and also notices one that was edited in place. On a
	// large bridge it comes less often, so that it never costs more than this many
	// flows a second.
	surveyInterval       = 7 * time.Second
	surveyFlowsPerSecond = 150
)

// audit is what a session has learned by reading the switch.
type audit struct {
	findings   meter.Findings
	noMeters   bool
	surveyedAt time.Time
	// headStart brings the second survey forward by a random time, so that bridges
	// that connected together, as after a restart, are not read together for ever.
	headStart time.Duration
	// miscounted is set if the last check found too few or too many of our flows, and
	// expiries if one has expired since.
	miscounted, expiries bool
	// flowsLost is set from when a check finds so many missing that tagging cannot work, until they are back.
	flowsLost bool
}

// flowCounts are of the bridge's flows, of ours among them, and of the meter bridge's.
type flowCounts struct{ all, ours, onMeterBridge int }

func (s *session) count(ctx context.Context) (counts flowCounts, err error) {
	layout := s.engine.service.layout
	var tagged []ofctl.FlowStats
	err = s.call(ctx, func(ctx context.Context) (err error) {
		if tagged, err = s.conn.Flows(ctx, layout.Tagged()); err != nil {
			return err
		}
		if counts.all, err = s.conn.CountFlows(ctx, ofctl.Selection{}); err != nil {
			return err
		}
		if counts.ours, err = s.conn.CountFlows(ctx, layout.Ours()); err != nil || s.meterConn == nil {
			return err
		}
		counts.onMeterBridge, err = s.meterConn.CountFlows(ctx, ofctl.Selection{})
		return err
	})
	s.state.Count(tagged)
	return counts, err
}

func (s *session) check(ctx context.Context) error {
	counts, err := s.count(ctx)
	if err != nil {
		return err
	}
	s.drainEvents()
	// A flow expires a little before we hear of it, so a small difference has to last.
	found, want := counts.ours+counts.onMeterBridge, s.state.FlowCount()
	miscounted, lasting := found != want, s.miscounted && !s.expiries
	s.miscounted, s.expiries = miscounted, false
	lost := miscounted && (counts.ours == 0 || counts.onMeterBridge == 0 || found < want/2)
	now := time.Now()
	patience := max(surveyInterval, time.Duration(counts.all+counts.onMeterBridge)*time.Second/surveyFlowsPerSecond)
	switch {
	case s.repairs.backingOff(now):
		s.flowsLost = lost || miscounted && lasting
		return nil
	case lost || miscounted && lasting:
		patience = 0
	case counts.all-counts.ours != s.findings.ForeignFlows:
		patience /= 8
	}
	if now.Sub(s.surveyedAt)+s.headStart >= patience {
		s.state.Retry()
		err = s.survey(ctx)
	} else {
		err = s.checkUnjudged(ctx)
	}
	if err != nil {
		return err
	}
	return s.checkQueues(ctx)
}

func readContents(ctx context.Context, conn *ofctl.Conn, withSamples bool) (contents meter.Contents, err error) {
	if contents.Meters, err = conn.Meters(ctx); err != nil {
		return contents, err
	}
	if withSamples {
		if contents.Samples, err = conn.MeterStats(ctx); err != nil {
			return contents, err
		}
	}
	contents.Flows, err = conn.Flows(ctx, ofctl.Selection{})
	return contents, err
}

func (s *session) survey(ctx context.Context) error {
	first := s.surveyedAt.IsZero()
	var contents meter.Contents
	var room uint32
	err := s.call(ctx, func(ctx context.Context) (err error) {
		if room, err = s.conn.MaxMeters(ctx); err != nil {
			return err
		}
		if contents, err = readContents(ctx, s.conn, false); err != nil || s.meterConn == nil {
			return err
		}
		meters, err := readContents(ctx, s.meterConn, first)
		contents.MeterBridge = &meters
		return err
	})
	if err != nil {
		return err
	}
	s.engine.service.counters.surveys.Add(1)
	if s.headStart = 0; first {
		s.headStart = rand.N(surveyInterval)
	}
	// Before the first survey, an event would make a pair that the switch has already.
	if s.miscounted, s.expiries, s.flowsLost = false, false, false; !first {
		s.drainEvents()
	}
	s.surveyedAt, s.noMeters = time.Now(), room == 0
	s.findings = s.state.Survey(s.surveyedAt, contents)
	emptyMeterBridge := contents.MeterBridge != nil && len(contents.MeterBridge.Meters) == 0
	if first && emptyMeterBridge {
		// Either it is new or ovs-vswitchd is, and in both cases the zones may lack their timeouts.
		s.engine.timeoutsLost.Store(true)
		s.engine.Signals.Reapply.Raise()
	}
	if s.findings.Drifted || (emptyMeterBridge || s.meterConn == nil) && len(contents.Flows) > s.findings.ForeignFlows {
		s.outage.lasting = true
	}
	if s.findings.Drifted && !s.expiries && s.synced {
		s.engine.service.counters.repairs.Add(1)
		if s.repairs = s.repairs.after(s.surveyedAt); s.repairs.count <= repeatedRepairs {
			s.log.Warn("our flows or meters were changed; restoring them")
		}
	}
	s.unjudged.read(s.surveyedAt, s.state.Guests(), s.outage)
	return nil
}

// refusalReasons lists what the switch has shown that rules out our pipeline. A bridge
// without guests needs none of it.
func (s *session) refusalReasons() (refusals []status.HostProblem) {
	name := s.desired.Name
	if len(s.desired.guests) == 0 {
		return nil
	}
	if s.noMeters {
		refusals = append(refusals, problem.NoMeters(name))
	}
	if s.desired.hasPrimary && !s.findings.CatchAll {
		refusals = append(refusals, problem.TableMiss(name))
	}
	if s.findings.Intercepts {
		refusals = append(refusals, problem.Intercepts(name))
	}
	clashes := s.findings.Clashes
	hopeless := func(c meter.Clash) bool {
		_, found := s.findings.Alternatives[c.Setting]
		return !found
	}
	if i := slices.IndexFunc(clashes, hopeless); i >= 0 {
		// Moving aside from the others would be in vain.
		clashes = clashes[i : i+1]
	}
	for _, c := range clashes {
		refusals = append(refusals, problem.Clash(name, c.Kind, c.Number, c.Setting, s.findings.Alternatives[c.Setting], !hopeless(c)))
	}
	return refusals
}
