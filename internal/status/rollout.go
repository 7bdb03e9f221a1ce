package status

// RolloutState says how far a host has got with a revision.
type RolloutState string

// The states of a host in a rollout.
const (
	Confirmed RolloutState = "confirmed" // its switch has confirmed the revision, or a later one
	Pending   RolloutState = "pending"
	Failing   RolloutState = "failing" // a bridge is refused or failing
	Offline   RolloutState = "offline" // it will catch up when it returns
)

// Rollout says which hosts have confirmed a revision.
type Rollout struct {
	Revision int64 `json:"revision"`
	// Complete is set when no connected host is pending or failing.
	Complete  bool          `json:"complete"`
	Confirmed int           `json:"confirmed"`
	Pending   int           `json:"pending"`
	Failing   int           `json:"failing"`
	Offline   int           `json:"offline"`
	Hosts     []HostRollout `json:"hosts"`
	// LateSwitches are the physical switches that do not yet serve the small DSCP first.
	LateSwitches []string `json:"late_switches,omitempty"`
}

// Laggards returns the connected hosts that have not confirmed the revision.
func (r Rollout) Laggards() []HostRollout {
	var laggards []HostRollout
	for _, host := range r.Hosts {
		if host.State == Pending || host.State == Failing {
			laggards = append(laggards, host)
		}
	}
	return laggards
}

// HostRollout is one host's part in a rollout.
type HostRollout struct {
	Name            string       `json:"name"`
	State           RolloutState `json:"state"`
	AppliedRevision int64        `json:"applied_revision"`
	Reason          string       `json:"reason,omitempty"`
}
