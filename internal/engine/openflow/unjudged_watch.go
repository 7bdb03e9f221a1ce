package openflow

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/internal/problem"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

const (
	// unjudgedMemory is how long a problem outlasts the last packets that showed it.
	unjudgedMemory = 15 * time.Second
	// A few untracked packets are ordinary, as when a SYN-ACK is sent again after a pause. They
	// are a problem if, between two readings, they are this many, and one in so many of the guest's.
	fewestUntracked, untrackedShare = 3, 100
)

// unjudgedWatch finds the guests whose packets are getting no verdict now.
type unjudgedWatch struct {
	// total is of all guests and causes, as the switch last counted it.
	total  uint64
	guests map[int]*unjudgedGuest
	readAt time.Time
}

// outage is a time in which packets got no verdict because our own flows or meters were missing.
// It outlives a session, since the switch counts those packets late.
type outage struct {
	lasting bool
	endedAt time.Time
}

func (o *outage) end(now time.Time) {
	if o.lasting {
		*o = outage{endedAt: now}
	}
}

// explains tells whether its packets may be among those counted since then.
func (o outage) explains(since time.Time) bool {
	const counterLag = 3 * time.Second
	return o.lasting || since.Before(o.endedAt.Add(counterLag))
}

type unjudgedGuest struct {
	last        meter.GuestStatus
	unparsedAt  time.Time
	untrackedAt [meter.CauseUntrackable + 1]time.Time
}

func (w *unjudgedWatch) read(now time.Time, guests map[int]meter.GuestStatus, ours outage) {
	// The first reading has all that was ever counted, however long ago.
	baseline := w.guests == nil
	next := make(map[int]*unjudgedGuest, len(guests))
	for number, counts := range guests {
		g := w.guests[number]
		if g == nil || counts.Packets < g.last.Packets {
			g = &unjudgedGuest{}
		}
		if !baseline {
			g.judge(now, counts, ours.explains(w.readAt))
		}
		g.last, next[number] = counts, g
	}
	w.guests, w.readAt = next, now
}

func (g *unjudgedGuest) judge(now time.Time, counts meter.GuestStatus, excused bool) {
	if counts.UnparsedPackets > g.last.UnparsedPackets {
		g.unparsedAt = now
	}
	for cause, count := range counts.Untracked {
		grown := count - min(count, g.last.Untracked[cause])
		if !excused && grown >= fewestUntracked && grown*untrackedShare >= counts.Packets-g.last.Packets {
			g.untrackedAt[cause] = now
		}
	}
}

func (w *unjudgedWatch) problems(now time.Time, desired *bridgeState, layout meter.Layout) (problems []status.HostProblem) {
	for _, number := range slices.Sorted(maps.Keys(w.guests)) {
		g, planned := w.guests[number], desired.guests[number]
		if planned.Name == "" {
			continue
		}
		guest := problem.Guest{Bridge: desired.Name, Port: planned.Name, VM: planned.VM}
		if now.Sub(g.unparsedAt) < unjudgedMemory {
			problems = append(problems, guest.Unparsed())
		}
		for cause, at := range g.untrackedAt {
			if now.Sub(at) < unjudgedMemory && planned.Limits.Pin == "" && meter.Cause(cause) != meter.CauseRoutine {
				problems = append(problems, untrackedProblem(guest, meter.Cause(cause), desired.config.Userspace, layout))
			}
		}
	}
	return problems
}

func untrackedProblem(guest problem.Guest, cause meter.Cause, userspace bool, layout meter.Layout) status.HostProblem {
	higher := layout
	higher.ZoneLimit = max(4*layout.ZoneLimit, meter.DefaultLayout().ZoneLimit)
	switch {
	case cause == meter.CauseNoEntry && higher.Validate() == nil:
		return guest.NoEntries(higher.ZoneLimit)
	case cause == meter.CauseNoEntry:
		return guest.NoEntriesAtAnyLimit()
	case cause == meter.CauseTCP && userspace:
		return guest.TCPOutOfWindow()
	case cause == meter.CauseTCP:
		return guest.TCPNotPickedUp()
	case cause == meter.CauseUnasked:
		return guest.UnaskedAnswers()
	}
	return guest.Fragments()
}

// checkUnjudged reads the guests' counters only if their sum has moved.
func (s *session) checkUnjudged(ctx context.Context) error {
	layout, before := s.engine.service.layout, s.unjudged.total
	var total uint64
	var unjudged, sent []ofctl.FlowStats
	err := s.call(ctx, func(ctx context.Context) (err error) {
		if total, err = s.conn.CountPackets(ctx, layout.Unjudged()); err != nil || total == before {
			return err
		}
		if unjudged, err = s.conn.Flows(ctx, layout.Unjudged()); err != nil {
			return err
		}
		sent, err = s.conn.Flows(ctx, layout.Sent())
		return err
	})
	if err != nil {
		return err
	}
	if total != before {
		s.state.Count(append(unjudged, sent...))
		s.unjudged.read(time.Now(), s.state.Guests(), s.outage)
	}
	s.unjudged.total, s.unjudged.readAt = total, time.Now()
	return nil
}
