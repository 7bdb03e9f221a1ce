package advise

import "time"

// sourceFactor is the policy's default ceiling on a source, in pairs' worth.
const sourceFactor = 10

// verdicts has a bit for each setting, which is set if the packet is large there.
type verdicts uint64

// A classifier models the datapath at every setting at once.
type classifier struct {
	limits  []limit
	recheck time.Duration
}

type limit struct{ burst, bytesPerMillisecond float64 }

// A bucket is a pair's state at one setting. It counts what is missing, so that it starts full.
type bucket struct {
	spent float64
	// smallAt is the re-check at which the pair is small again, if no packet finds the bucket empty first.
	smallAt time.Duration
}

func newClassifier(settings []Setting, recheck time.Duration) classifier {
	c := classifier{recheck: recheck}
	for _, s := range settings {
		c.limits = append(c.limits, limit{float64(s.Burst), float64(s.Rate) / 8000})
	}
	return c
}

// refills returns how often a meter was refilled between two times: once in each whole millisecond.
func refills(from, to time.Duration) float64 { return float64(to.Milliseconds() - from.Milliseconds()) }

func (c classifier) classify(p *pair, now time.Duration, size int, fragment bool) (large verdicts) {
	s, bytes := p.source, float64(size)
	pairRefills, sourceRefills := refills(p.last, now), sourceFactor*refills(s.last, now)
	p.last, s.last = now, now
	for i, l := range c.limits {
		b, ceiling := &p.buckets[i], &s.spent[i]
		b.spent = afterRefill(b.spent, pairRefills*l.bytesPerMillisecond)
		*ceiling = afterRefill(*ceiling, sourceRefills*l.bytesPerMillisecond)
		if b.spent+bytes > l.burst {
			c.onBucketEmpty(b, now)
			large |= 1 << i
			continue
		}
		b.spent += bytes
		switch {
		case now < b.smallAt || fragment:
			large |= 1 << i
		case *ceiling+bytes > sourceFactor*l.burst:
			// The pair's own meter has dropped nothing, so its first re-check frees it.
			b.smallAt = now + c.recheck
			large |= 1 << i
		default:
			*ceiling += bytes
		}
	}
	return large
}

func afterRefill(spent, refill float64) float64 {
	if spent < refill {
		return 0
	}
	return spent - refill
}

// onBucketEmpty keeps a pair large for the rest of this re-check interval, and for all of the next.
func (c classifier) onBucketEmpty(b *bucket, now time.Duration) {
	if now >= b.smallAt {
		b.smallAt = now + 2*c.recheck
	} else if b.smallAt-now <= c.recheck {
		b.smallAt += c.recheck
	}
}
