package topology

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/lab/binaries"
	"github.com/smallfirst/smallfirst/internal/lab/process"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

// Output runs a command in the namespace and returns what it printed on standard
// output. The error holds its standard error, and wraps an *exec.ExitError.
func (n *Namespace) Output(name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(n.lab.Context(), scenario.Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	exited, err := n.spawn(cmd)
	if err == nil {
		err = <-exited
	}
	if err != nil {
		err = fmt.Errorf("%s: %s %s: %w: %s", n.Name, filepath.Base(name), strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimRight(stdout.String(), "\n"), err
}

// Run is Output for a command that must succeed.
func (n *Namespace) Run(name string, args ...string) string {
	output, err := n.Output(name, args...)
	n.lab.Check(err)
	return output
}

func (n *Namespace) spawn(cmd *exec.Cmd) (<-chan error, error) {
	cmd.Env = append(os.Environ(), n.Env...)
	if installed := n.installed.Load(); installed != nil {
		cmd.Env = slices.Concat(cmd.Env, installed.Env, []string{"PATH=" + installed.Programs + ":" + os.Getenv("PATH")})
		// The command was looked up in our own PATH.
		if path, err := exec.LookPath(filepath.Join(installed.Programs, cmd.Args[0])); err == nil {
			cmd.Path, cmd.Err = path, nil
		}
	}
	return process.Spawn(cmd, n.moveThreadIn)
}

// moveThreadIn enters the namespace for good, with a private view of /sys that
// lists the namespace's interfaces rather than the machine's.
func (n *Namespace) moveThreadIn() error {
	if err := netns.Set(n.handle); err != nil {
		return err
	}
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("making a mount namespace: %w", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("detaching mounts: %w", err)
	}
	sys := n.lab.sysfs
	if err := unix.Mount("sysfs", sys, "sysfs", 0, ""); err != nil {
		return fmt.Errorf("mounting sysfs: %w", err)
	}
	for _, dir := range []string{"/class/net", "/devices/virtual/net"} {
		if err := unix.Mount(sys+dir, "/sys"+dir, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("mounting /sys%s: %w", dir, err)
		}
	}
	return nil
}

// Start runs a daemon in the namespace.
func (n *Namespace) Start(name string, args ...string) *process.Process {
	return n.startDaemon(nil, name, args...)
}

// startDaemon is Start for a daemon that is of no use until ready returns nil.
func (n *Namespace) startDaemon(ready func() error, name string, args ...string) *process.Process {
	p := process.Define(n.lab.Scenario, n.Name, n.spawn, ready, name, args...)
	n.lab.mu.Lock()
	n.lab.processes = append(n.lab.processes, p)
	n.lab.mu.Unlock()
	p.Restart()
	return p
}

// Processes lists the daemons that the lab has started.
func (l *Lab) Processes() []*process.Process {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.processes)
}

// FirstRelease returns the path of the first release's smallfirst.
func (l *Lab) FirstRelease() string {
	path, err := binaries.FirstRelease()
	l.Check(err)
	return path
}

// Binary returns the path of one of our commands, as binaries.Find does.
func (l *Lab) Binary(name string) string {
	path, err := binaries.Find(name)
	l.Check(err)
	return path
}
