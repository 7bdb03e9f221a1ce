// Package spec holds the documents that operators write, beyond those of package policy: a
// change, a backup and a switch's configuration. Package status holds what is observed. Package
// api serves them under the same names, so a change here is a change to the REST API.
package spec

import (
	"time"

	"github.com/smallfirst/smallfirst/policy"
)

// Change is one write. One of its fields is set.
type Change struct {
	Policy         *policy.Policy
	Override       *policy.Override
	DeleteOverride string
	VM             *policy.VM
	DeleteVM       string
}

// PolicyRevision is the policy as someone once wrote it.
type PolicyRevision struct {
	policy.Policy
	Author string    `json:"author"`
	Time   time.Time `json:"time"`
}
