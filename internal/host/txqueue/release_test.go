package txqueue

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// A journal keeps an old qdisc twice: as text for people, and as the detail that restores it.
func TestOldQdiscsInEachReleasesJournalsAreUnderstood(t *testing.T) {
	files, _ := filepath.Glob("../../../integration/compat/testdata/*/stored/journals/*.json")
	withOptions := 0
	for _, file := range files {
		var journal struct {
			Entries []struct {
				Kind string
				Old  setting.Value
			}
		}
		text, err := os.ReadFile(file)
		if err == nil {
			err = json.Unmarshal(text, &journal)
		}
		if err != nil {
			t.Fatal(err)
		}
		for _, entry := range journal.Entries {
			if entry.Kind != "qdisc" {
				continue
			}
			var old treeDetail
			decoder := json.NewDecoder(strings.NewReader(string(entry.Old.Detail)))
			decoder.DisallowUnknownFields()
			if err := decoder.Decode(&old); err != nil || old.Tree.String() != entry.Old.Text {
				t.Errorf("%s: the qdisc %q is read as %q, %v", file, entry.Old.Text, old.Tree, err)
			}
			withOptions += min(1, len(old.Tree.Options))
		}
	}
	if withOptions == 0 {
		t.Error("no journal has an old qdisc with options")
	}
}
