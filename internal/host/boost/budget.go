// Package boost runs light threads ahead of heavy ones. Each thread has a
// token bucket of CPU time: within it the thread is real-time, and past it the
// thread is back in the fair class until it has been quiet.
//
// Two processes share the work, and each undoes every boost if the other dies.
// The daemon holds a Supervisor. Its child, the booster, runs one real-time
// priority above the threads, and the kernel wakes it whenever one of them has
// used a set amount of CPU time.
package boost

import "time"

// Budget is the token bucket of each thread.
type Budget struct {
	// Share is the part of one CPU that a thread may use and stay boosted.
	Share float64 `json:"share"`
	// Burst is the longest that a boosted thread can keep another waiting.
	Burst time.Duration `json:"burst"`
}

const (
	// minAlarm is the least CPU time worth an alarm. A thread with fewer
	// tokens has run out.
	minAlarm = 50 * time.Microsecond
	// maxBackoff is how many times the wait between rechecks of a heavy thread
	// doubles.
	maxBackoff = 5
	// earlyWindow is the start of a boost. A thread that runs out of tokens
	// within it gets a smaller bucket for the start of its next boost.
	earlyWindow = 2 * time.Second
)

// refillTime is how long an empty bucket takes to fill, and so the shortest
// quiet that earns a boost.
func (b Budget) refillTime() time.Duration { return time.Duration(float64(b.Burst) / b.Share) }

func (b Budget) earned(elapsed time.Duration) time.Duration {
	return time.Duration(float64(elapsed) * b.Share)
}

// sample is a thread's CPU clock at a moment.
type sample struct{ at, used time.Duration }

// bucket is one thread's token bucket and class. Its methods decide, and do no I/O.
type bucket struct {
	boosted bool
	tokens  time.Duration
	last    sample
	backoff int
	// boostedAt is the start of the latest boost, and exhaustedEarly says that
	// the one before it ran out within earlyWindow.
	boostedAt      time.Duration
	exhaustedEarly bool
}

// depth is the size of the thread's bucket. One that sleeps only to earn the
// next burst gets half.
func (a bucket) depth(b Budget) time.Duration {
	if a.exhaustedEarly && a.last.at-a.boostedAt < earlyWindow {
		return b.Burst / 2
	}
	return b.Burst
}

// alarm is the CPU time after which a boosted thread must be charged. A charge
// cannot tell when the time was used, so it assumes the worst, just now; half
// the bucket leaves a light thread room for that error. Changing an alarm is
// costly, so a small shortfall is ignored.
func (a bucket) alarm(b Budget) time.Duration {
	if depth := a.depth(b); a.tokens >= depth*2/5 {
		return depth / 2
	}
	return a.tokens
}

// recheckAfter is how long a heavy thread must stay within its share to be boosted.
func (a bucket) recheckAfter(b Budget) time.Duration { return b.refillTime() << a.backoff }

// charge settles a boosted thread's use since the last sample.
func (a bucket) charge(b Budget, now sample) bucket {
	last := a.last
	a.last = now
	a.tokens = min(a.tokens+b.earned(now.at-last.at), a.depth(b)) - (now.used - last.used)
	if a.tokens < minAlarm {
		return bucket{last: now, exhaustedEarly: now.at-a.boostedAt < earlyWindow}
	}
	return a
}

// recheck boosts a heavy thread that has stayed within its share since the last
// sample. Any other waits longer for its next recheck, so that a busy thread
// costs next to nothing to watch.
func (a bucket) recheck(b Budget, now sample) bucket {
	if now.used-a.last.used > b.earned(now.at-a.last.at) {
		return bucket{last: now, exhaustedEarly: a.exhaustedEarly, backoff: min(a.backoff+1, maxBackoff)}
	}
	next := bucket{boosted: true, last: now, boostedAt: now.at, exhaustedEarly: a.exhaustedEarly}
	next.tokens = next.depth(b)
	return next
}
