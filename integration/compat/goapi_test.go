//go:build integration

package compat

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
)

const module = "github.com/smallfirst/smallfirst/"

func TestGoAPI(t *testing.T) {
	compiled, tags := importer.ForCompiler(token.NewFileSet(), "gc", compile), facts{}
	for _, name := range []string{"api", "meter", "ofctl", "ovsdb", "policy"} {
		pkg, err := compiled.Import(module + name)
		check(t, err)
		text, baseline := outlineOf(pkg), filepath.Join("go", name+".txt")
		now := parseOutline(t, compiled, text)
		addJSONNames(tags, now)
		if *recordAs != "" {
			writeRecord(t, baseline, text)
			continue
		}
		for _, release := range releases(t) {
			for _, change := range apidiff.Changes(parseOutline(t, compiled, read(t, release, baseline)), now).Changes {
				if !change.Compatible {
					t.Errorf("package %s breaks release %s: %s", name, filepath.Base(release), change.Message)
				}
			}
		}
	}
	tags.compare(t, "json.txt")
}

// compile returns the compiler's description of a package.
func compile(path string) (io.ReadCloser, error) {
	list := exec.Command("go", "list", "-export", "-f", "{{.Export}}", path)
	list.Dir, list.Stderr = *source, os.Stderr
	file, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("compiling %s: %w", path, err)
	}
	return os.Open(strings.TrimSpace(string(file)))
}

func parseOutline(t *testing.T, imports types.Importer, text []byte) *types.Package {
	t.Helper()
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, "outline", text, 0)
	check(t, err)
	config := types.Config{Importer: imports, IgnoreFuncBodies: true}
	pkg, err := config.Check(module+file.Name.Name, positions, []*ast.File{file}, nil)
	check(t, err)
	return pkg
}

// addJSONNames notes the struct tags, which apidiff ignores.
func addJSONNames(f facts, pkg *types.Package) {
	for _, name := range pkg.Scope().Names() {
		fields, isStruct := pkg.Scope().Lookup(name).Type().Underlying().(*types.Struct)
		if !isStruct || !token.IsExported(name) {
			continue
		}
		for i := range fields.NumFields() {
			if tag := reflect.StructTag(fields.Tag(i)).Get("json"); tag != "" {
				f.addf("%s.%s.%s is %q in JSON", pkg.Name(), name, fields.Field(i).Name(), tag)
			}
		}
	}
}
