package meter

import (
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// leftoverMeters finds those that are ours on a bridge that used to hold its own: what our
// flows name, and the range that a claim stands for. The claim comes last, so that it
// outlasts the others if their removal is interrupted.
func (b *Bridge) leftoverMeters(contents Contents, theirs map[uint32]bool) (ids []uint32) {
	if len(contents.Meters) == 0 {
		return nil
	}
	named, claimed := b.namedMeters(contents.Flows), slices.Contains(contents.Meters, b.pipeline.claimMeter())
	for _, m := range contents.Meters {
		claim := b.pipeline.claimMeter()
		claim.ID = m.ID
		if _, inRange := b.slotOf(m.ID); !theirs[m.ID] && (named[m.ID] || m == claim || claimed && inRange) {
			ids = append(ids, m.ID)
		}
	}
	slices.Sort(ids)
	slices.Reverse(ids)
	return ids
}

func (b *Bridge) namedMeters(flows []ofctl.FlowStats) map[uint32]bool {
	named := map[uint32]bool{}
	for _, f := range flows {
		if b.pipeline.ownsFlow(f.Flow) {
			for _, id := range f.Uses().Meters {
				named[id] = true
			}
		}
	}
	return named
}

// sortMeters is for a bridge whose meters may be ours or its owner's.
func (b *Bridge) sortMeters(found *installed, findings *Findings, contents Contents, theirs map[uint32]bool) {
	ours := b.ourMeters(contents, theirs)
	for _, m := range contents.Meters {
		s, inRange := b.slotOf(m.ID)
		switch isOurs := ours(m.ID); {
		case isOurs && inRange:
			found.meters[unitOfMeter(s)] = append(found.meters[unitOfMeter(s)], m)
		case isOurs:
			found.strays.DeleteMeters = append(found.strays.DeleteMeters, m.ID)
		case inRange:
			findings.note(Clash{"meter", m.ID, "first-meter"})
		}
	}
}

// ourMeters has to reason, because a meter has no cookie. We know those that we have
// added. A new controller takes those that our flows name and, if there is any sign
// that the range was ours, the orphans in it that no other flow names.
func (b *Bridge) ourMeters(contents Contents, theirs map[uint32]bool) func(id uint32) bool {
	if b.surveyed {
		return func(id uint32) bool {
			s, _ := b.slotOf(id)
			ours := indexOfMeter(b.meters[unitOfMeter(s)], id) >= 0 || slices.Contains(b.strays.DeleteMeters, id) || b.borrowed[id]
			// Deleting a meter that another flow has come to name would delete that flow.
			if delete(b.borrowed, id); ours && theirs[id] {
				b.borrowed[id] = true
			}
			return ours && !theirs[id]
		}
	}
	named, claimed := b.namedMeters(contents.Flows), slices.Contains(contents.Meters, b.pipeline.claimMeter())
	for _, f := range contents.Flows {
		if b.pipeline.ownsFlow(f.Flow) {
			if f.Table == 0 && f.Priority == priorityResume {
				// No flow uses the claim, but this one's cookie names it.
				named[uint32(f.Cookie)] = true
			}
			claimed = claimed || f.Cookie == b.cookie(slotClaim)
		}
	}
	return func(id uint32) bool {
		_, inRange := b.slotOf(id)
		return !theirs[id] && (named[id] || claimed && inRange)
	}
}
