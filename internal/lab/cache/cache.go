// Package cache keeps what is slow to fetch or build, such as kernels and other
// releases, under the user's cache directory.
package cache

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Dir returns the cache's directory of some name. On first use it has fill prepare
// partial, which then becomes dir, so that nobody meets a half-filled one.
func Dir(name string, fill func(partial, dir string) error) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "smallfirst", name)
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(dir + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}

	partial, err := os.MkdirTemp(filepath.Dir(dir), "partial-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(partial)
	if err := fill(partial, dir); err != nil {
		return "", err
	}
	return dir, os.Rename(partial, dir)
}
