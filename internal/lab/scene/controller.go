package scene

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/policy"
)

// RestartController returns how long the ready controller took to have the bridge again.
// Until then the host's status may be the last one that the old controller wrote.
func (s *Scene) RestartController() time.Duration {
	accepted := s.Engine.Accepted()
	s.Controller.Kill()
	before := strings.Count(s.Controller.Log(), accepted)
	s.Controller.Restart()
	took := s.Eventually("the new controller has the bridge", func() error {
		if strings.Count(s.Controller.Log(), accepted) == before {
			return errors.New("it has not said so")
		}
		return nil
	})
	s.AwaitState(api.BridgeTagging)
	return took
}

// Status asks the API about the host.
func (s *Scene) Status() (api.Host, error) { return s.API.Host(s.Context(), s.Host.Name) }

// AwaitHost waits until the host's status meets a condition, and then settles.
func (s *Scene) AwaitHost(what string, holds func(api.Host) bool) (host api.Host) {
	s.Eventually(what, func() (err error) {
		if host, err = s.Status(); err == nil && !holds(host) {
			err = fmt.Errorf("the host is %+v", host)
		}
		return err
	})
	s.Settle()
	return host
}

// AwaitState waits until every bridge of the host is in a state.
func (s *Scene) AwaitState(state api.BridgeState) api.Host {
	return s.AwaitHost("every bridge is "+string(state), func(h api.Host) bool {
		return len(h.Bridges) > 0 && !slices.ContainsFunc(h.Bridges, func(b api.Bridge) bool { return b.State != state })
	})
}

// AwaitProblem waits until the host reports a problem, and returns it.
func (s *Scene) AwaitProblem(code string) (problem api.HostProblem) {
	s.AwaitHost("the host reports "+code, func(h api.Host) bool {
		i := slices.IndexFunc(h.Problems, func(p api.HostProblem) bool { return p.Code == code })
		if i >= 0 {
			problem = h.Problems[i]
		}
		return i >= 0
	})
	return problem
}

// AwaitGuest waits until a port's packets are classified. The status lists a guest as soon
// as it is planned, so this also waits for the host to confirm a later revision.
func (s *Scene) AwaitGuest(port string) {
	s.AwaitHost(port+" is a guest", func(h api.Host) bool {
		return slices.ContainsFunc(h.Bridges, func(b api.Bridge) bool {
			return slices.ContainsFunc(b.Guests, func(g api.Guest) bool { return g.Port == port })
		})
	})
	passing := policy.VM{ID: "passing"}
	_, err := s.API.PutVM(s.Context(), passing)
	s.Check(err)
	receipt, err := s.API.DeleteVM(s.Context(), passing.ID)
	s.Check(err)
	s.AwaitHost(port+" is classified", func(h api.Host) bool { return h.AppliedRevision >= receipt.Revision })
}

// Patch changes the policy, and waits for the rollout.
func (s *Scene) Patch(fields map[string]any) {
	_, _, err := s.API.PatchPolicy(s.Context(), fields, api.Wait(30*time.Second))
	s.Check(err)
}

// SetRate changes the policy's rate, and the pace of Quiet and Bulk with it.
func (s *Scene) SetRate(rate policy.Rate) {
	s.Rate = rate
	s.Patch(map[string]any{"rate_bps": rate})
}

// Pairs lists the host's pairs.
func (s *Scene) Pairs() []api.Pair {
	page, err := s.API.Pairs(s.Context(), api.PairQuery{Host: s.Host.Name})
	s.Check(err)
	return page.Items
}

// AwaitPair waits for a pair of some class, or of any if class is empty.
func (s *Scene) AwaitPair(from *lab.Guest, to fmt.Stringer, class policy.Class) (pair api.Pair) {
	s.Eventually(fmt.Sprintf("the pair from %s to %s is %s", from.Port, to, class), func() error {
		pairs := s.Pairs()
		for _, pair = range pairs {
			if pair.Port == from.Port && pair.Destination == to.String() && (class == "" || pair.Class == class) {
				return nil
			}
		}
		return fmt.Errorf("the pairs are %+v", pairs)
	})
	return pair
}

// Metric reads the one counter of the controller's whose name has the word.
func (s *Scene) Metric(word string) float64 {
	for line := range strings.Lines(s.Controller.Call("GET", "/metrics", "")) {
		if name, value, _ := strings.Cut(strings.TrimSpace(line), " "); strings.HasPrefix(name, "smallfirst_") && strings.HasSuffix(name, word+"_total") {
			number, err := strconv.ParseFloat(value, 64)
			s.Check(err)
			return number
		}
	}
	s.T.Fatalf("there is no metric of %s", word)
	return 0
}
