package spec

import (
	"encoding/json"

	"github.com/smallfirst/smallfirst/policy"
)

// BackupFormat is the version of Backup that this release writes.
const BackupFormat = 1

// Backup is all that operators have said, at one revision.
type Backup struct {
	Format    int               `json:"format"`
	Revision  int64             `json:"revision"`
	Policy    policy.Policy     `json:"policy"`
	Overrides []policy.Override `json:"overrides"`
	VMs       []policy.VM       `json:"vms"`
	// Records holds the other documents, such as switches, by kind and then by name.
	Records map[string]map[string]json.RawMessage `json:"records,omitempty"`
}
