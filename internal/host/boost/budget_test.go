package boost

import (
	"math/rand/v2"
	"testing"
	"time"
)

var testBudget = Budget{Share: 0.1, Burst: time.Millisecond}

// simulation plays a thread and its booster, in steps of ten microseconds.
type simulation struct {
	bucket
	now                     sample
	alarmAt                 time.Duration // on the thread's clock
	boostedTime             time.Duration
	stretch, longestStretch time.Duration
	demotions               int
}

func (s *simulation) pass(d time.Duration, running bool) {
	const step = 10 * time.Microsecond
	for ; d > 0; d -= step {
		s.now.at += step
		if running {
			s.now.used += step
		}
		if running && s.boosted {
			s.boostedTime += step
			s.stretch += step
			s.longestStretch = max(s.longestStretch, s.stretch)
		} else {
			s.stretch = 0
		}
		switch {
		case s.boosted && s.now.used >= s.alarmAt:
			if s.bucket = s.charge(testBudget, s.now); !s.boosted {
				s.demotions++
			}
		case !s.boosted && s.now.at >= s.last.at+s.recheckAfter(testBudget):
			s.bucket = s.recheck(testBudget, s.now)
		default:
			continue
		}
		s.alarmAt = s.now.used + s.alarm(testBudget)
	}
}

func (s *simulation) repeat(sleep, burst, total time.Duration) {
	for end := s.now.at + total; s.now.at < end; {
		s.pass(sleep, false)
		s.pass(burst, true)
	}
}

func TestNoPatternBeatsTheBudget(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(most time.Duration) time.Duration {
		return 10*time.Microsecond + time.Duration(random.Int64N(int64(most>>random.IntN(8))))
	}
	for range 200 {
		var s simulation
		for range 5 {
			s.repeat(upTo(100*time.Millisecond), upTo(10*time.Millisecond), 200*time.Millisecond)
		}
		// Each boost may end one alarm in debt, and is followed by a quiet refill.
		if limit := testBudget.earned(s.now.at)*12/10 + testBudget.Burst; s.boostedTime > limit {
			t.Errorf("boosted for %v of %v", s.boostedTime, s.now.at)
		}
		if s.longestStretch > testBudget.Burst*13/10 {
			t.Errorf("ran boosted for %v on end", s.longestStretch)
		}
	}
}

func TestALightThreadKeepsItsBoost(t *testing.T) {
	var s simulation
	s.repeat(950*time.Microsecond, 50*time.Microsecond, time.Second)
	if !s.boosted || s.demotions > 0 {
		t.Errorf("boosted = %v after %d demotions", s.boosted, s.demotions)
	}
}

func TestAHogIsBoostedOnlyOnceQuiet(t *testing.T) {
	var s simulation
	s.repeat(time.Millisecond, 20*time.Millisecond, time.Second)
	if s.boostedTime > 0 {
		t.Errorf("a hog was boosted for %v", s.boostedTime)
	}
	if s.pass(2*testBudget.refillTime()<<maxBackoff, false); !s.boosted {
		t.Error("it is quiet now, and not boosted")
	}
}

func TestAThreadThatSleepsToEarnBurstsGetsHalf(t *testing.T) {
	var s simulation
	s.repeat(50*time.Millisecond, 2*time.Millisecond, time.Millisecond)
	first := s.longestStretch
	s.longestStretch = 0
	s.repeat(50*time.Millisecond, 2*time.Millisecond, time.Second)
	if first < testBudget.Burst || s.longestStretch != testBudget.Burst/2 {
		t.Errorf("its first burst was boosted for %v, and later ones for %v", first, s.longestStretch)
	}
}
