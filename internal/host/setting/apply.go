package setting

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// step is a setting with what was found when it was looked at.
type step struct {
	Setting
	present Value
	result  Result
}

// Check compares the settings with the host, and changes nothing. What is on
// record but no longer wanted differs too.
func (j *Journal) Check(settings []Setting) []Result {
	results := []Result{}
	for _, s := range j.inspect(settings) {
		results = append(results, s.result)
	}
	if !allKnown(settings) {
		return results
	}
	for _, e := range j.unwanted(settings) {
		if present, err := e.knob.Read(); err == nil && e.holds(present) {
			results = append(results, e.result(present).as(Differs, noLongerWanted))
		}
	}
	return results
}

const noLongerWanted = "no longer wanted"

// Apply makes the host match the settings, and restores what is on record but
// no longer among them. A setting that fails does not stop the others; the
// error is for a journal that could not be written.
func (j *Journal) Apply(settings []Setting) ([]Result, error) {
	unwanted := j.unwanted(settings)
	if !allKnown(settings) {
		// What seems unwanted may be just what we could not work out.
		unwanted = slices.DeleteFunc(unwanted, func(e *entry) bool {
			_, err := e.knob.Read()
			return !errors.Is(err, ErrGone)
		})
	}
	results := j.restore(unwanted, noLongerWanted)

	steps := j.inspect(settings)
	var changes []*step
	for _, s := range steps {
		switch {
		case s.Write == nil && s.result.State == Differs:
			j.forget(j.byKnob[s.Knob]) // someone else has taken it over
			s.result.State = Unavailable
		case s.Write != nil && (s.Live || s.result.State == Differs):
			if err := j.record(s); err != nil {
				return results, err
			}
			changes = append(changes, s)
		}
	}
	if err := j.save(); err != nil {
		return results, err
	}
	failures := make([]error, len(changes))
	for i, s := range changes {
		failures[i] = s.Write()
	}
	for i, s := range changes {
		j.confirm(s, failures[i])
	}
	for _, s := range steps {
		results = append(results, s.result)
	}
	return results, j.save()
}

func allKnown(settings []Setting) bool {
	return !slices.ContainsFunc(settings, func(s Setting) bool { return s.Err != nil || s.Undecided })
}

func (j *Journal) unwanted(settings []Setting) []*entry {
	wanted := make(map[Knob]bool, len(settings))
	for _, s := range settings {
		wanted[s.Knob] = true
	}
	return slices.DeleteFunc(slices.Clone(j.entries), func(e *entry) bool { return wanted[e.knob] })
}

// inspect reads every knob. It leaves out those that have just vanished, and
// any that is named twice.
func (j *Journal) inspect(settings []Setting) []*step {
	var steps []*step
	seen := make(map[Knob]bool, len(settings))
	daemon := j.InUse()
	for _, setting := range settings {
		s, err := &step{Setting: setting}, setting.Err
		if s.Knob != nil && err == nil {
			if s.present, err = s.Knob.Read(); errors.Is(err, ErrGone) || seen[s.Knob] {
				continue
			}
			seen[s.Knob] = true
		}
		s.result = Result{s.Target, s.Name, s.present.Text, s.Want, Differs, s.Reason}
		switch e := j.byKnob[s.Knob]; {
		case err != nil:
			s.Write, s.result = nil, s.result.as(Failed, err.Error())
		case s.Write == nil:
			if e == nil || e.holds(s.present) {
				s.result.State = Unavailable
			}
		case !s.Live && s.present.Text == s.Want, s.Live && daemon && e != nil && e.Error == "":
			s.result.State = InPlace
		case e != nil && e.Error != "":
			s.result.Reason = e.Error
		}
		steps = append(steps, s)
	}
	return steps
}

// record notes what the step is about to overwrite, unless that is our own.
func (j *Journal) record(s *step) error {
	e := j.byKnob[s.Knob]
	if e == nil {
		address, err := json.Marshal(s.Knob)
		if err != nil {
			return err
		}
		j.add(&entry{
			Target: s.Target, Setting: s.Name, Kind: s.Knob.Kind(), Address: address,
			Old: s.present, Written: []string{s.Want}, knob: s.Knob,
		})
		return nil
	}
	switch {
	case s.Live:
	case e.holds(s.present):
		e.Written = []string{s.Want, s.present.Text}
	default:
		e.Old, e.Written = s.present, []string{s.Want}
	}
	e.Restoring = false
	return nil
}

// confirm reads a written knob back, and settles the step's result.
func (j *Journal) confirm(s *step, err error) {
	e := j.byKnob[s.Knob]
	if err == nil && !s.Live {
		var now Value
		if now, err = s.Knob.Read(); err == nil && now.Text != s.Want {
			err = fmt.Errorf("reads back as %q", now.Text)
		} else if err == nil {
			e.Written = []string{s.Want}
		}
	}
	e.Error = ""
	switch {
	case errors.Is(err, ErrGone):
		j.forget(e)
		s.result = s.result.as(Unavailable, ErrGone.Error())
	case err != nil:
		e.Error = err.Error()
		s.result = s.result.as(Failed, e.Error)
	case s.result.State == Differs:
		s.result = s.result.as(Applied, s.Reason)
	}
}
