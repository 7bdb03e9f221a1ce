package setting

import (
	"errors"
	"slices"
)

// Restore puts back every old value on record, except where someone else has
// changed the setting since. What fails stays on record for another try.
func (j *Journal) Restore() ([]Result, error) {
	j.Flags = nil
	results := j.restore(j.entries, "as it was before")
	return results, j.save()
}

// RestoreKinds is Restore for some kinds of knob. The others stay on record, and so do the flags.
func (j *Journal) RestoreKinds(kinds []Kind) ([]Result, error) {
	results := j.restore(slices.DeleteFunc(slices.Clone(j.entries), func(e *entry) bool {
		return !slices.ContainsFunc(kinds, func(k Kind) bool { return k.name == e.Kind })
	}), "as it was before")
	return results, j.save()
}

func (e *entry) result(present Value) Result {
	return Result{Target: e.Target, Setting: e.Setting, Present: present.Text, Wanted: e.Old.Text}
}

// restore undoes the entries, newest first.
func (j *Journal) restore(entries []*entry, reason string) []Result {
	results := []Result{}
	var held []*entry
	found := map[*entry]Value{}
	for _, e := range slices.Backward(entries) {
		present, err := e.knob.Read()
		switch {
		case errors.Is(err, ErrGone):
			j.forget(e)
		case err != nil:
			results = append(results, e.result(present).as(Failed, err.Error()))
		case e.holds(present):
			e.Restoring, found[e] = true, present
			held = append(held, e)
		case present.Text == e.Old.Text:
			j.forget(e)
		default:
			j.forget(e)
			results = append(results, e.result(present).as(LeftAlone, "someone else has changed it since"))
		}
	}
	if len(held) == 0 {
		return results
	}
	if err := j.save(); err != nil {
		// A full disk must not keep an operator from undoing our changes.
		results = append(results, Result{Target: j.dir, Setting: "journal", State: Failed, Reason: err.Error()})
	}
	for _, e := range held {
		if err := e.knob.Restore(e.Old); err != nil && !errors.Is(err, ErrGone) {
			e.Restoring = false // the next try must look at whose the value is
			results = append(results, e.result(found[e]).as(Failed, err.Error()))
			continue
		}
		j.forget(e)
		results = append(results, e.result(found[e]).as(Restored, reason))
	}
	return results
}
