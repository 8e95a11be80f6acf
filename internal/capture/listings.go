package capture

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// checkListing refuses a directory that is half read. Its offset would stand
// for other names in a child, whose directory has an order of its own.
func (t *fileTable) checkListing(f *openFile, named *descriptor.File) error {
	if !named.IsListed() {
		return nil
	}
	fd, err := t.borrowFile(f)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	// No name fits in this, so none is taken from the parent.
	if _, err = unix.Getdents(fd, make([]byte, 1)); errors.Is(err, unix.EINVAL) {
		return t.refuse(fmt.Sprintf("has read part of the directory %s on fd %d", f.link, f.fd), "let it read the rest first")
	}
	return err
}
