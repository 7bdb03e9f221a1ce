package process

import (
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Spawn starts cmd from a thread that has run enter, and later delivers the result of its Wait.
func Spawn(cmd *exec.Cmd, enter func() error) (<-chan error, error) {
	// Its own process group keeps Ctrl-C from the child, so the lab ends it in order.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	started, exited := make(chan error, 1), make(chan error, 1)
	// Pdeathsig follows the thread that forked, so that thread waits for the child.
	go onDisposableThread(func() {
		err := enter()
		if err == nil {
			err = cmd.Start()
		}
		started <- err
		if err == nil {
			exited <- cmd.Wait()
		}
	})
	return exited, <-started
}

// onDisposableThread runs f on a thread that ends with the calling goroutine.
func onDisposableThread(f func()) {
	runtime.LockOSThread()
	if unix.Gettid() != unix.Getpid() {
		f()
		return
	}
	// The main thread never ends. Hold it until another has taken the job.
	taken := make(chan struct{})
	go onDisposableThread(func() {
		close(taken)
		f()
	})
	<-taken
	runtime.UnlockOSThread()
}
