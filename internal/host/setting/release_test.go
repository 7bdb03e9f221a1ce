package setting_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/internal/host/boost"
	"github.com/smallfirst/smallfirst/internal/host/offload"
	"github.com/smallfirst/smallfirst/internal/host/sched"
	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/zones"
)

// The journals were written in QEMU by each release's own helper. Only decoding them is tested: the
// threads and links that they name are not this machine's, so no knob is read or restored.
func TestJournalsOfEachReleaseOpenWhole(t *testing.T) {
	files, _ := filepath.Glob("../../../integration/compat/testdata/*/stored/journals/*.json")
	if len(files) == 0 {
		t.Fatal("there is no journal of a release")
	}
	kinds := slices.Concat(txqueue.Kinds(), offload.Kinds(), sched.Kinds(), boost.Kinds(), new(zones.Limiter).Kinds())
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			dir, written := installJournal(t, file)
			if _, err := host.RecordedFlags(dir); err != nil {
				t.Fatalf("the helper refuses it: %v", err)
			}
			journal, err := setting.Read(dir, kinds)
			mustSucceed(t, err)
			text, err := journal.Understood()
			mustSucceed(t, err)
			var understood any
			mustSucceed(t, json.Unmarshal(text, &understood))
			delete(written, "version")
			wantKept(t, "journal", written, understood)
		})
	}
}

// installJournal copies a journal to a state directory, as if it had been written since this boot.
func installJournal(t *testing.T, file string) (dir string, journal map[string]any) {
	text, err := os.ReadFile(file)
	mustSucceed(t, err)
	mustSucceed(t, json.Unmarshal(text, &journal))
	journal["boot"], journal["network_namespace"], err = setting.Here()
	mustSucceed(t, err)
	text, err = json.Marshal(journal)
	mustSucceed(t, err)
	dir = t.TempDir()
	mustSucceed(t, os.WriteFile(filepath.Join(dir, "journal.json"), text, 0o600))
	return dir, journal
}

// wantKept allows new fields, but none that is lost or changed.
func wantKept(t *testing.T, place string, written, understood any) {
	t.Helper()
	fields, isObject := written.(map[string]any)
	items, isList := written.([]any)
	keptFields, _ := understood.(map[string]any)
	keptItems, _ := understood.([]any)
	switch {
	case isObject:
		for name := range fields {
			wantKept(t, place+"."+name, fields[name], keptFields[name])
		}
	case isList && len(items) == len(keptItems):
		for i := range items {
			wantKept(t, place+"[]", items[i], keptItems[i])
		}
	case !reflect.DeepEqual(written, understood):
		t.Errorf("%s was written as %v, and is read as %v", place, written, understood)
	}
}

func mustSucceed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
