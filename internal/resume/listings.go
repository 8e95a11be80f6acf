package resume

import (
	"errors"
	"fmt"
	"io"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// findListingEnds returns the offsets at which the child's directories end, for
// those that the parent had read.
func findListingEnds(root int, files []descriptor.File) (map[string]int64, error) {
	ends := make(map[string]int64)
	for i := range files {
		if f := &files[i]; f.IsListed() && ends[f.Path] == 0 {
			end, err := listingEnd(root, f.Path)
			if err != nil {
				return nil, fmt.Errorf("read the directory %s in the child's root: %w", f.Path, err)
			}
			ends[f.Path] = end
		}
	}
	return ends, nil
}

// listingEnd reads all of a directory: few file systems can seek to its end.
func listingEnd(root int, path string) (int64, error) {
	place, _, err := procfs.Lookup(root, path, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(place)
	dir, err := unix.Open(procfs.Self.FD(place), unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(dir)
	for names := make([]byte, 32<<10); ; {
		switch n, err := unix.Getdents(dir, names); {
		case err == nil && n == 0:
			return unix.Seek(dir, 0, io.SeekCurrent)
		case err != nil && !errors.Is(err, unix.EINTR):
			return 0, err
		}
	}
}
