package problem

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// codesIn finds the first group of a pattern in the files that the globs name, tests aside.
func codesIn(t *testing.T, pattern string, globs ...string) map[string]bool {
	t.Helper()
	codes, code := map[string]bool{}, regexp.MustCompile(pattern)
	for _, glob := range globs {
		paths, err := filepath.Glob(glob)
		if err != nil || len(paths) == 0 {
			t.Fatalf("no file matches %s: %v", glob, err)
		}
		for _, path := range paths {
			if strings.HasSuffix(path, "_test.go") {
				continue
			}
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			for _, match := range code.FindAllSubmatch(text, -1) {
				codes[string(match[1])] = true
			}
		}
	}
	if len(codes) == 0 {
		t.Fatalf("there is no code in %s", globs)
	}
	return codes
}

func TestPageListsExactlyTheCodesOfTheSource(t *testing.T) {
	source := codesIn(t, `(?:newProblem\(|\bCode:)\s*"(\w+)"`, "*.go", "../fleet/*.go")
	page := codesIn(t, "(?m)^\\| `(\\w+)` \\|", "../../docs/problems.md")
	for code := range source {
		if !page[code] {
			t.Errorf("docs/problems.md lacks %s", code)
		}
	}
	for code := range page {
		if !source[code] {
			t.Errorf("docs/problems.md lists %s, which nothing reports", code)
		}
	}
}
