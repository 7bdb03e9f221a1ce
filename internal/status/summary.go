package status

// Summary is the whole fleet in a few numbers.
type Summary struct {
	Revision          int64        `json:"revision"`
	Hosts             int          `json:"hosts"`
	ConnectedHosts    int          `json:"connected_hosts"`
	HostsWithProblems int          `json:"hosts_with_problems"`
	TurnedAway        int          `json:"turned_away"`
	Pairs             int          `json:"pairs"`
	LargePairs        int          `json:"large_pairs"`
	Traffic           Traffic      `json:"traffic"`
	Controllers       []Controller `json:"controllers"`
	Warnings          []string     `json:"warnings,omitempty"`
}

// Controller is one running controller.
type Controller struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// Hosts is how many it owns.
	Hosts int `json:"hosts"`
}
