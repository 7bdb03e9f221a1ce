package channel

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

// What an agent says ends up in the store, in metrics' labels and in the planner, so it is held
// to what those can take.
const maxName, maxText, maxBridges, maxCodes = 256, 4096, 256, 64

var problemCode = regexp.MustCompile(`^[a-z_]{1,32}$`)

func within(limit int, texts ...string) error {
	for _, text := range texts {
		if len(text) > limit {
			return fmt.Errorf("%.40q is longer than %d bytes", text, limit)
		}
	}
	return nil
}

func (m up) validate() error {
	var errs []error
	if m.Hello != nil {
		errs = append(errs, within(maxName, m.Hello.Name, m.Hello.Instance, m.Hello.Version))
	}
	if m.Facts != nil {
		errs = append(errs, validateFacts(*m.Facts))
	}
	if m.Status != nil {
		errs = append(errs, validateBridges(m.Status.Bridges), validateProblems(m.Status.Problems))
	}
	for _, a := range slices.Concat(m.Watch, m.Forget) {
		if !a.Addr.IsValid() || a.Addr.Zone() != "" || len(a.Tenant) > maxName {
			return errors.New("an address is invalid")
		}
	}
	if m.Pairs != nil {
		for _, p := range m.Pairs.Items {
			if p.Class != policy.Small && p.Class != policy.Large || len(p.Addresses) > policy.MaxAddresses ||
				within(maxName, p.Bridge, p.Port, p.Source, p.Tenant, p.Destination, p.Override, p.Cookie, p.MeterBridge) != nil {
				return errors.New("a pair is invalid")
			}
		}
	}
	return errors.Join(errs...)
}

func validateFacts(facts plan.Facts) error {
	if len(facts.Bridges) > maxBridges {
		return fmt.Errorf("it has more than %d bridges", maxBridges)
	}
	for _, b := range facts.Bridges {
		for _, port := range b.Ports {
			if len(port.Interfaces) == 0 {
				return fmt.Errorf("port %.40q has no interface", port.Name)
			}
			if err := within(maxName, b.Name, port.Name); err != nil {
				return err
			}
		}
	}
	return within(maxName, facts.Version)
}

func validateBridges(bridges []status.Bridge) error {
	states := []status.BridgeState{
		status.BridgeTagging, status.BridgeObserving, status.BridgeOff, status.BridgeConnecting,
		status.BridgeRefused, status.BridgeFailing, status.BridgeLeaving,
	}
	if len(bridges) > maxBridges {
		return fmt.Errorf("it has more than %d bridges", maxBridges)
	}
	guests := map[string]bool{}
	for _, b := range bridges {
		if !slices.Contains(states, b.State) || b.Pairs < 0 || b.LargePairs < 0 || b.LargePairs > b.Pairs {
			return fmt.Errorf("bridge %.40q has an invalid state or count", b.Name)
		}
		names := []string{b.Name, b.Datapath, b.MeterBridge}
		for _, g := range b.Guests {
			if guests[g.Port] {
				return fmt.Errorf("guest %.40q is listed twice", g.Port)
			}
			guests[g.Port], names = true, append(names, g.Port, g.VM, g.Tenant)
		}
		for _, uplink := range b.Uplinks {
			names = append(names, uplink.Name)
		}
		if err := within(maxName, names...); err != nil {
			return err
		}
	}
	return nil
}

func validateProblems(problems []status.HostProblem) error {
	codes := map[string]bool{}
	for _, p := range problems {
		if codes[p.Code] = true; !problemCode.MatchString(p.Code) || len(codes) > maxCodes {
			return fmt.Errorf("%.40q is no problem's code", p.Code)
		}
		if err := errors.Join(within(maxName, p.Bridge), within(maxText, p.Message, p.Remedy)); err != nil {
			return err
		}
	}
	return nil
}
