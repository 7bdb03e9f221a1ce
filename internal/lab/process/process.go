// Package process runs a lab's daemons and commands so that they die with it, and
// sets their priorities and processors.
package process

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

// A Process is a daemon that runs in a namespace until the lab closes.
type Process struct {
	// Name tells the process from others in the lab, as in "hv1/ovs-vswitchd".
	Name string
	// Path and Args may be changed before a Restart.
	Path string
	Args []string
	// LogPath is the file that collects the output of all its runs.
	LogPath string

	scenario *scenario.Scenario
	spawn    Spawner
	ready    func() error
	run      *processRun
}

type processRun struct {
	process *os.Process
	done    chan struct{}
	err     error
}

// A Spawner starts a command on some machine, as Spawn does.
type Spawner func(*exec.Cmd) (exited <-chan error, err error)

// Define describes a daemon of the named machine, which Restart starts. If ready is
// not nil, the daemon is of no use until that returns nil.
func Define(s *scenario.Scenario, machine string, spawn Spawner, ready func() error, path string, args ...string) *Process {
	base := filepath.Base(path)
	p := &Process{
		Name: machine + "/" + base, Path: path, Args: args, LogPath: s.Path(base + ".log"),
		scenario: s, spawn: spawn, ready: ready,
	}
	s.Defer(p.Kill)
	return p
}

// Restart kills the process if it still runs, and starts it again. For Open
// vSwitch and the controller it waits until they answer.
func (p *Process) Restart() {
	s := p.scenario
	p.Kill()
	log, err := os.OpenFile(p.LogPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	s.Check(err)
	defer log.Close()
	cmd := exec.Command(p.Path, p.Args...)
	cmd.Stdout, cmd.Stderr = log, log
	exited, err := p.spawn(cmd)
	s.Checkf(err, "starting %s", p.Name)
	run := &processRun{process: cmd.Process, done: make(chan struct{})}
	p.run = run
	go func() {
		run.err = <-exited
		close(run.done)
	}()
	if p.ready == nil {
		return
	}
	s.Eventually(p.Name+" to start", func() error {
		if !p.Running() {
			s.Check(fmt.Errorf("%s ended as it started (%s):\n%s", p.Name, cmd.ProcessState, p.Log()))
		}
		return p.ready()
	})
}

// Kill ends the process as kill -9 does, and waits until it is gone.
func (p *Process) Kill() {
	if p.run != nil {
		_ = p.run.process.Kill()
		<-p.run.done
	}
}

// Signal sends a signal, such as SIGSTOP or SIGCONT.
func (p *Process) Signal(signal os.Signal) {
	p.scenario.Checkf(p.run.process.Signal(signal), "signalling %s", p.Name)
}

// Stop sends SIGTERM, and returns the result of Wait.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait waits for the process to end, and returns nil if it exited with 0.
func (p *Process) Wait() error {
	p.scenario.Eventually(p.Name+" to end", func() error {
		if p.Running() {
			return errors.New("it still runs")
		}
		return nil
	})
	return p.run.err
}

// Running reports whether the latest run has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.run.done:
		return false
	default:
		return true
	}
}

// PID is the process id of the latest run.
func (p *Process) PID() int { return p.run.process.Pid }

// Log returns all that the process has printed.
func (p *Process) Log() string {
	text, err := os.ReadFile(p.LogPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}
