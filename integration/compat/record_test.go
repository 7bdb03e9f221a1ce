//go:build integration

package compat

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var (
	recordAs = flag.String("record", "", "write the record of the release with this `name`, from -source and $SMALLFIRST_BIN")
	source   = flag.String("source", "../..", "the `directory` of the source to compare or record")
)

// releases returns the directory of each release's record.
func releases(t *testing.T) []string {
	dirs, _ := filepath.Glob("testdata/*")
	if len(dirs) == 0 {
		t.Fatal("testdata holds no release")
	}
	return dirs
}

// facts are lines that are true of a build, such as "smallfirst serve has --listen, with a value".
type facts map[string]bool

func (f facts) addf(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// compare fails the test for each fact of a release that is no longer true. With -record it writes
// the facts instead.
func (f facts) compare(t *testing.T, file string) {
	t.Helper()
	if *recordAs != "" {
		writeRecord(t, file, []byte(strings.Join(slices.Sorted(maps.Keys(f)), "\n")+"\n"))
		return
	}
	for _, release := range releases(t) {
		changed := changedOnPurpose(t, release)
		for _, fact := range strings.Split(strings.TrimSpace(string(read(t, release, file))), "\n") {
			if !f[fact] && !slices.Contains(changed, fact) {
				t.Errorf("true of release %s, and no longer: %s", filepath.Base(release), fact)
			}
		}
	}
}

// changedOnPurpose returns the facts of a release that a later one has chosen to change.
func changedOnPurpose(t *testing.T, release string) []string {
	text, err := os.ReadFile(filepath.Join(release, "changed-on-purpose.txt"))
	if !errors.Is(err, fs.ErrNotExist) {
		check(t, err)
	}
	return strings.Split(string(text), "\n")
}

func writeRecord(t *testing.T, file string, data []byte) {
	t.Helper()
	path := filepath.Join("testdata", *recordAs, file)
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, data, 0o644))
}

func read(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return data
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
