package setting

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// This is an open file description lock. Unlike flock it can be tested without
// being taken, so `status` never makes a concurrent `apply` fail.

func lockPath(dir string) string { return filepath.Join(dir, "lock") }

func takeLock(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, fmt.Errorf("state directory: %w", err)
	}
	file, err := os.OpenFile(lockPath(dir), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("state directory: %w", err)
	}
	err = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	if err == nil {
		return file, nil
	}
	file.Close()
	if errors.Is(err, unix.EAGAIN) {
		return nil, fmt.Errorf("another smallfirst-host is using %s; stop it first", dir)
	}
	return nil, fmt.Errorf("locking %s: %w", dir, err)
}

// InUse reports whether some process has the journal open for changing.
func (j *Journal) InUse() bool {
	file, err := os.Open(lockPath(j.dir))
	if err != nil {
		return false
	}
	defer file.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
