package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/policy"
)

const classifier, attached, none = "classifier", "attached", "none"

// Check compares the ports with the last policy or, before there is one, with that of a new fleet.
func (a *Agent) Check(ctx context.Context) (results []setting.Result) {
	if len(a.Bridges) == 0 {
		return nil
	}
	var intent plan.Intent = policy.NewIntent(0, policy.Default(), nil, nil)
	record, err := lastpolicy.Load(a.StateDir)
	kept := setting.Result{Target: "agent", Setting: "last policy", Present: none, State: setting.Unavailable, Reason: noPolicy + "; the rest assumes the default policy"}
	if record.Policy != nil {
		intent = record.Policy
		kept.Present, kept.State, kept.Reason = fmt.Sprintf("revision %d, %s", intent.Revision(), intent.ForHost("", 0).Mode), setting.InPlace, ""
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		kept.State, kept.Reason = setting.Failed, err.Error()+"; it is replaced when a controller answers"
	}
	results = append(results, kept)

	all, err := a.kernel.devices()
	if err != nil {
		return append(results, failed("guests", classifier, err))
	}
	_, _ = a.database.connect(ctx)
	defer a.database.close()
	s := a.look(all, a.kernel.link, record.SystemID)
	planned := plan.Make(intent, s.facts)
	a.setQueues(s.queues(planned))
	carriers, err := ebpf.Attached(a.kernel.datapath)
	if err != nil {
		return append(results, failed("guests", classifier, err))
	}
	return append(results, s.describe(planned, carriers)...)
}

func failed(target, name string, err error) setting.Result {
	return setting.Result{Target: target, Setting: name, State: setting.Failed, Reason: err.Error()}
}

// describe has a row for each port, for each program that should go, and for each problem.
func (s survey) describe(planned *plan.Host, carriers []int) (results []setting.Result) {
	carries := map[string]bool{}
	for _, index := range carriers {
		carries[s.devices[index].Name] = true
	}
	row := func(name string, wanted bool, reason string) {
		word := map[bool]string{true: attached, false: none}
		r := setting.Result{Target: name, Setting: classifier, Present: word[carries[name]], Wanted: word[wanted], State: setting.InPlace, Reason: reason}
		if delete(carries, name); r.Present != r.Wanted {
			r.State = setting.Differs
		}
		results = append(results, r)
	}
	problems := slices.Clone(planned.Problems)
	for _, b := range planned.Bridges {
		for _, port := range b.Ports {
			wanted := slices.ContainsFunc(b.Guests, func(g plan.Guest) bool { return g.Name == port.Name })
			row(port.Name, wanted, fmt.Sprintf("%s on %s: %s", port.Role, b.Name, port.Reason))
		}
		for _, g := range b.Guests {
			if carries[g.Name] {
				row(g.Name, true, "a member of a guest's bond on "+b.Name)
			}
		}
		problems = append(problems, b.Problems...)
	}
	for _, index := range carriers {
		if name := s.devices[index].Name; carries[name] && !s.mayBeGuest(index) {
			row(name, false, "no longer wanted")
		}
	}
	for _, p := range problems {
		r := setting.Result{Target: "agent", Setting: p.Code, State: setting.Unavailable, Reason: p.Message}
		if p.Bridge != "" {
			r.Target = p.Bridge
		}
		if p.Remedy != "" {
			r.Reason += "; remedy: " + p.Remedy
		}
		results = append(results, r)
	}
	return results
}
