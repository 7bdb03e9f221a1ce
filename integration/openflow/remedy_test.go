//go:build integration

package openflow

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// problemSaying finds the problem of a code whose message has some words.
func problemSaying(problems []api.HostProblem, code, says string) (api.HostProblem, bool) {
	i := slices.IndexFunc(problems, func(p api.HostProblem) bool { return p.Code == code && strings.Contains(p.Message, says) })
	if i < 0 {
		return api.HostProblem{}, false
	}
	return problems[i], true
}

func awaitReported(s *scene.Scene, code, says string) (problem api.HostProblem) {
	s.AwaitHost(fmt.Sprintf("the host reports %s, saying %q", code, says), func(h api.Host) (found bool) {
		problem, found = problemSaying(h.Problems, code, says)
		return found
	})
	return problem
}

// awaitEnded does not count a host that is away, which has no problem but that.
func awaitEnded(s *scene.Scene, code, says string) {
	s.AwaitHost(fmt.Sprintf("the host no longer reports %s, saying %q", code, says), func(h api.Host) bool {
		_, found := problemSaying(h.Problems, code, says)
		return h.Connected && !found
	})
}

// awaitHealthy waits until every bridge is tagging, and no problem is left.
func awaitHealthy(s *scene.Scene) api.Host {
	return s.AwaitHost("the host tags, without a problem", func(h api.Host) bool {
		return len(h.Problems) == 0 && len(h.Bridges) > 0 &&
			!slices.ContainsFunc(h.Bridges, func(b api.Bridge) bool { return b.State != api.BridgeTagging })
	})
}

var restartRemedy = regexp.MustCompile(`^restart smallfirst serve with (--\S+)$`)

// followRemedy does as a problem says, having replaced each placeholder with the word after it.
func followRemedy(s *scene.Scene, host *lab.Host, problem api.HostProblem, placeholders ...string) {
	remedy := strings.NewReplacer(placeholders...).Replace(problem.Remedy)
	s.T.Logf("%s: %s", problem.Code, remedy)
	if flag := restartRemedy.FindStringSubmatch(remedy); flag != nil {
		serveWith(s, flag[1])
	} else if arguments, ours := strings.CutPrefix(remedy, "smallfirst "); ours {
		s.Controller.Run("sh", "-c", `"$0" `+arguments, s.Binary("smallfirst"))
	} else {
		// Without the variable, a remedy would write to the /etc of the machine that runs the tests.
		host.Run("sh", "-c", `: "${OVS_SYSCONFDIR:?}"; `+remedy)
	}
}

// mend waits for a problem, follows its remedy, and waits for it to end.
func mend(s *scene.Scene, code, says string, placeholders ...string) {
	followRemedy(s, s.Host, awaitReported(s, code, says), placeholders...)
	awaitEnded(s, code, says)
}

// serveWith restarts the controller with more flags, and waits until it has the host.
func serveWith(s *scene.Scene, flags ...string) {
	const judged = "bridge changed state"
	s.Check(s.Controller.Stop())
	before := len(s.Controller.Log())
	s.Controller.Args = append(s.Controller.Args, flags...)
	s.Controller.Restart()
	s.Eventually("the new controller has the host", func() error { return scene.Contains(s.Controller.Log()[before:], judged) })
}

func turnedAway(s *scene.Scene) []api.TurnedAway {
	page, err := s.API.Hosts(s.Context(), api.HostQuery{})
	s.Check(err)
	return page.TurnedAway
}

func awaitTurnedAway(s *scene.Scene, host *lab.Host, code string) (problem api.HostProblem) {
	s.Eventually(host.Name+" is turned away with "+code, func() error {
		visitors := turnedAway(s)
		for _, visitor := range visitors {
			if problem = visitor.Problem; visitor.Address == host.Address.String() && problem.Code == code {
				return nil
			}
		}
		return fmt.Errorf("those turned away are %+v", visitors)
	})
	return problem
}
