package child

import (
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer"
)

// Destroy deletes a child whose init has exited. It is no error if the child is
// gone already.
func Destroy(root, id string) error {
	dir, err := stateDir(root, id)
	if err != nil {
		return err
	}
	record, err := readRecord(dir)
	if record == nil {
		return err
	}
	if record.alive() {
		return libcontainer.ErrRunning
	}
	if record.Plain {
		if err := cgroups.RemovePaths(record.Cgroups); err != nil {
			return fmt.Errorf("unable to remove container's cgroup: %w", err)
		}
		return os.RemoveAll(dir)
	}

	container, err := libcontainer.Load(root, id)
	if errors.Is(err, libcontainer.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return container.Destroy()
}
