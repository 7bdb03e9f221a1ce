//go:build integration

package compat

import (
	"encoding/json"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// expected.json holds a release's replies to GET, by path, less the fields that differ between runs.
func expectedReplies(t *testing.T, release string) map[string]any {
	return decode(t, read(t, release, "stored/expected.json"))
}

func decode(t *testing.T, text []byte) (document map[string]any) {
	t.Helper()
	check(t, json.Unmarshal(text, &document))
	return document
}

func encode(t *testing.T, document any) []byte {
	t.Helper()
	text, err := json.Marshal(document)
	check(t, err)
	return text
}

func TestDataDirectoryOpensWhole(t *testing.T) {
	for _, release := range releases(t) {
		dir := t.TempDir()
		if output, err := exec.Command("tar", "-C", dir, "--no-same-owner", "-xzf", filepath.Join(release, "stored/data-dir.tar.gz")).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		server := serve(t, dir)
		for path, want := range expectedReplies(t, release) {
			wantReply(t, release, server, path, want)
		}
	}
}

func TestBackupRestoresWhole(t *testing.T) {
	for _, release := range releases(t) {
		server := serve(t, t.TempDir())
		restore(t, server, filepath.Join(release, "stored/backup.json"))
		for path, want := range expectedReplies(t, release) {
			// A backup has no history, and a restore is a new revision of everything.
			if match, _ := filepath.Match("/v1/policy/revisions/*", path); !match && path != "/v1/policy/revisions" {
				wantReply(t, release, server, path, without("revision", want))
			}
		}
	}
}

// The release wrote these records while it managed live switches. Their ledgers say how to undo that.
func TestRecordsOfLiveSwitchesOpenWhole(t *testing.T) {
	for _, release := range releases(t) {
		backup := decode(t, read(t, release, "stored/live-switches.json"))
		records, configs := backup["records"].(map[string]any), map[string]map[string]any{}
		for name, record := range records["switches"].(map[string]any) {
			// The controller will dial each switch, so each gets a socket of this test, which never answers.
			silent, err := net.Listen("tcp", "127.0.0.1:0")
			check(t, err)
			t.Cleanup(func() { silent.Close() })
			configs[name] = record.(map[string]any)["config"].(map[string]any)
			configs[name]["address"] = silent.Addr().String()
		}
		file, server := filepath.Join(t.TempDir(), "backup.json"), serve(t, t.TempDir())
		check(t, os.WriteFile(file, encode(t, backup), 0o600))
		restore(t, server, file)
		for name, config := range configs {
			wantReply(t, release, server, "/v1/switches/"+name, config)
			// A write decodes the record and stores it anew, so a field that was not understood is lost.
			call(t, http.DefaultClient, "PUT", server+"/v1/switches/"+name, encode(t, config))
		}
		wantReply(t, release, server, "/v1/backup", without("stamp", without("revision", map[string]any{"records": records})))
	}
}

func restore(t *testing.T, server, file string) {
	t.Helper()
	if output, code := run(t, command(t, nil, "smallfirst", "restore", file, "--server", server)); code != 0 {
		t.Fatalf("restoring %s: %s", file, output)
	}
}

func wantReply(t *testing.T, release, server, path string, want any) {
	t.Helper()
	got := decode(t, call(t, http.DefaultClient, "GET", server+path, nil))
	if diff := cmp.Diff(want, withoutAdditions(got, want)); diff != "" {
		t.Errorf("GET %s on the data of release %s (-then +now):\n%s", path, filepath.Base(release), diff)
	}
}

// withoutAdditions drops the fields that old lacks, at every depth.
func withoutAdditions(now, old any) any {
	switch now := now.(type) {
	case map[string]any:
		old, _ := old.(map[string]any)
		for name := range now {
			if _, had := old[name]; had {
				now[name] = withoutAdditions(now[name], old[name])
			} else {
				delete(now, name)
			}
		}
	case []any:
		old, _ := old.([]any)
		for i := range min(len(now), len(old)) {
			now[i] = withoutAdditions(now[i], old[i])
		}
	}
	return now
}

// without returns a copy of a document that lacks a field, at every depth.
func without(field string, document any) any {
	switch document := document.(type) {
	case map[string]any:
		kept := maps.Clone(document)
		delete(kept, field)
		for name := range kept {
			kept[name] = without(field, kept[name])
		}
		return kept
	case []any:
		kept := slices.Clone(document)
		for i := range kept {
			kept[i] = without(field, kept[i])
		}
		return kept
	}
	return document
}
