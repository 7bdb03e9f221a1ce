// Package binaries finds or builds the smallfirst commands that a lab runs.
package binaries

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// Variable names the environment variable that holds a directory of built commands.
const Variable = "SMALLFIRST_BIN"

const module = "github.com/smallfirst/smallfirst"

// built remembers, for the whole process, where each command was compiled to.
var built sync.Map

// Find returns the path of one of our commands, such as "smallfirst-host". It
// looks in $SMALLFIRST_BIN, else beside the running program, and else builds the
// command from the source tree that holds the working directory.
func Find(name string) (string, error) {
	if dir := os.Getenv(Variable); dir != "" {
		path := filepath.Join(dir, name)
		if _, err := os.Stat(path); err != nil {
			return "", fmt.Errorf("$%s: %w", Variable, err)
		}
		return filepath.Abs(path)
	}
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), name)); err == nil {
			return path, nil
		}
	}
	once, _ := built.LoadOrStore(name, sync.OnceValues(func() (string, error) { return build(name) }))
	path, err := once.(func() (string, error))()
	if err != nil {
		return "", fmt.Errorf("%s is neither in $%s nor beside this program, and building it failed: %w", name, Variable, err)
	}
	return path, nil
}

// build compiles into the tree's bin directory, where an unchanged command costs no link.
func build(name string) (string, error) {
	root, err := run("go", "list", "-m", "-f", "{{.Dir}}", module)
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "lab")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// Test packages run side by side, and none may start a half-written file.
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(dir, name)
	_, err = run("go", "build", "-C", root, "-buildvcs=false", "-o", path, "./cmd/"+name)
	return path, err
}

func run(program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, stderr.Bytes())
	}
	return string(bytes.TrimSpace(output)), nil
}
