package api

import (
	"fmt"
	"net/http"

	"github.com/smallfirst/smallfirst/policy"
)

func (h *handler) getBackup(r *request) (reply, error) {
	backup, err := h.Store.Backup(r.Context())
	return reply{body: backup, version: backup.Revision}, err
}

func (h *handler) restoreBackup(r *request) (reply, error) {
	backup, err := readDocument[Backup](r, maxBulkBody)
	// A later format may well have fields that are unknown here; its number is the better reason.
	if backup.Format != BackupFormat && (err == nil || backup.Format != 0) {
		err = fieldProblemf(http.StatusBadRequest, "format", "is %d, and this release reads backups of format %d", backup.Format, BackupFormat)
	}
	if err == nil {
		err = validateBackup(backup)
	}
	if err != nil {
		return reply{}, err
	}
	revision, err := h.Store.Restore(r.Context(), r.author, backup, func(intent *policy.Intent) error {
		return r.checkPrecondition(intent.Revision())
	})
	if err != nil {
		return reply{}, err
	}
	return h.written(r, revision, map[string]int{"vms": len(backup.VMs)})
}

func validateBackup(b Backup) error {
	// Revisions go on from the backup's, and must stay exact as JSON numbers.
	const maxRevision = 1 << 52
	if b.Revision < 0 || b.Revision > maxRevision {
		return fieldProblemf(http.StatusBadRequest, "revision", "must be from 0 to %d", int64(maxRevision))
	}
	if err := b.Policy.Validate(); err != nil {
		return within("policy", err)
	}
	seen := map[string]bool{}
	for i, override := range b.Overrides {
		place := fmt.Sprintf("overrides[%d]", i)
		if err := override.Validate(); err != nil {
			return within(place, err)
		}
		if seen[override.Name] {
			return fieldProblemf(http.StatusBadRequest, place+".name", "repeats %q", override.Name)
		}
		seen[override.Name] = true
	}
	return validateInventory("vms", b.VMs)
}
