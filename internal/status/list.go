package status

import "github.com/smallfirst/smallfirst/policy"

// Page is part of a list.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is the value of "after" that gets the next page. It is empty on the last.
	Next string `json:"next"`
	// Warnings say what the page lacks, such as the hosts of a controller that did not answer.
	Warnings []string `json:"warnings,omitempty"`
	// TurnedAway is filled only on the first page of hosts.
	TurnedAway []TurnedAway `json:"turned_away,omitempty"`
}

// HostQuery selects a page of hosts, which are sorted by name.
type HostQuery struct {
	// WithProblems keeps only the hosts that are offline or have a problem.
	WithProblems bool
	After        string
	Limit        int
}

// PairQuery selects a page of pairs. An empty field selects everything.
type PairQuery struct {
	Host string
	// VM is matched against both the source and the destination.
	VM    string
	Class policy.Class
	// Heaviest asks for the pairs that have sent the most bytes. There is then only one page.
	Heaviest bool
	After    string
	Limit    int
}
