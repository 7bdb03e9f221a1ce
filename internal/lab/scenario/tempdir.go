package scenario

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
)

// tempDir makes a directory that goes when remove is called, or when this process
// ends in any way: a shell waits on a pipe that only we hold, and then removes it.
func tempDir() (dir string, remove func(), err error) {
	if dir, err = os.MkdirTemp("", "smallfirst-lab-"); err != nil {
		return "", nil, err
	}
	// The second try is for files that a dying daemon wrote during the first.
	janitor := exec.Command("sh", "-c", `read -r _; rm -rf -- "$0" || { sleep 1; rm -rf -- "$0"; }`, dir)
	janitor.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := janitor.StdinPipe()
	if err == nil {
		err = janitor.Start()
	}
	if err != nil {
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	return dir, func() {
		_ = pipe.Close()
		_ = janitor.Wait()
	}, nil
}
