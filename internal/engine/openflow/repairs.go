package openflow

import "time"

// repairs counts those that follow each other closely, as when another agent removes our flows.
type repairs struct {
	count int
	last  time.Time
}

const repeatedRepairs, repairMemory = 3, time.Minute

func (r repairs) after(repair time.Time) repairs {
	if repair.Sub(r.last) > repairMemory {
		r.count = 0
	}
	return repairs{r.count + 1, repair}
}

func (r repairs) repeated(now time.Time) bool {
	return r.count >= repeatedRepairs && now.Sub(r.last) <= repairMemory
}

// backingOff doubles the pause with each further repair, to half of repairMemory.
func (r repairs) backingOff(now time.Time) bool {
	return r.repeated(now) && now.Sub(r.last) < min(checkInterval<<min(r.count-repeatedRepairs, 8), repairMemory/2)
}
