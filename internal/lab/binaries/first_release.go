package binaries

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/smallfirst/smallfirst/internal/lab/cache"
)

// FirstReleaseCommit is the commit that was released first.
const FirstReleaseCommit = "fa668b6"

// FirstRelease returns the path of the first release's smallfirst. On first use it builds
// that from the history of the repository that holds the working directory.
func FirstRelease() (string, error) {
	dir, err := cache.Dir("releases/"+FirstReleaseCommit, func(partial, _ string) error {
		root, err := run("git", "rev-parse", "--show-toplevel")
		if err != nil {
			return err
		}
		archive, source := filepath.Join(partial, "source.tar"), filepath.Join(partial, "source")
		if _, err := run("git", "-C", root, "archive", "--prefix=source/", "--output", archive, FirstReleaseCommit); err != nil {
			return fmt.Errorf("this clone lacks that commit; if it is shallow, run git fetch --unshallow: %w", err)
		}
		if _, err := run("tar", "-C", partial, "-xf", archive); err != nil {
			return err
		}
		_, err = run("go", "build", "-C", source, "-buildvcs=false", "-o", partial,
			"-ldflags=-X "+module+"/internal/cli.version="+FirstReleaseCommit, "./cmd/smallfirst")
		return errors.Join(err, os.Remove(archive), os.RemoveAll(source))
	})
	if err != nil {
		return "", fmt.Errorf("building the first release from commit %s: %w", FirstReleaseCommit, err)
	}
	return filepath.Join(dir, "smallfirst"), nil
}
