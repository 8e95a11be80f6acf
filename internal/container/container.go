// Package container is the OCI lifecycle on libcontainer: it creates, starts,
// enters, changes and deletes containers, and attends to the stdio and signals
// of those that run in the foreground. Its state is runc's, so that either
// program can manage the other's containers.
//
// It serves a command that handles one container and exits: it takes over the
// process's signals and reaps its children. Of runm it imports bundle and procfs,
// and for children annotation, child, confine, control, ref, stub and leanpool.
package container

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	// Without it, libcontainer can't apply device rules to a cgroup.
	_ "github.com/opencontainers/cgroups/devices"
	"github.com/opencontainers/runc/libcontainer"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/procfs"
)

// killTimeout is how long a killed init may take to exit.
const killTimeout = 10 * time.Second

var errEmptyID = errors.New("container id cannot be empty")

// Load opens the container id, whose state is under root.
func Load(root, id string) (*libcontainer.Container, error) {
	if id == "" {
		return nil, errEmptyID
	}
	return libcontainer.Load(root, id)
}

func loadWithStatus(root, id string) (*libcontainer.Container, libcontainer.Status, error) {
	c, err := Load(root, id)
	if err != nil {
		return nil, 0, err
	}
	status, err := c.Status()
	return c, status, err
}

// Start lets a created container run.
func Start(root, id string) error {
	c, status, err := loadWithStatus(root, id)
	if err != nil {
		return err
	}
	switch status {
	case libcontainer.Created:
	case libcontainer.Stopped:
		return errors.New("cannot start a container that has stopped")
	case libcontainer.Running:
		return errors.New("cannot start an already running container")
	default:
		return fmt.Errorf("cannot start a container in the %s state", status)
	}
	launcher, err := launcherOf(root, c)
	if err != nil {
		return err
	}
	state, err := c.State()
	if err != nil {
		return err
	}
	ready, err := listenForReady(root, id)
	if err != nil {
		return err
	}
	defer ready.close()
	if err := launcher.Start(root, id); err != nil {
		return err
	}
	return ready.relay(state.InitProcessPid, state.InitProcessPid)
}

// Delete removes a container that is stopped or was never started. With force
// it kills a live one first, and a missing one is no error.
func Delete(root, id string, force bool) error {
	c, status, err := loadWithStatus(root, id)
	if errors.Is(err, libcontainer.ErrNotExist) {
		// A create that was killed leaves a directory with no state in it.
		if err := child.RemoveUnfinished(root, id); err != nil {
			return err
		}
		if force {
			return nil
		}
	}
	if err != nil {
		return err
	}
	state, err := c.State()
	if err != nil {
		return err
	}
	switch {
	case status == libcontainer.Stopped:
	case status == libcontainer.Created || force:
		if err := killAndWait(c, state.InitProcessPid); err != nil {
			return err
		}
	default:
		return fmt.Errorf("cannot delete container %s that is not stopped: %s", id, status)
	}
	return destroy(root, id, state.InitProcessPid)
}

// destroy removes a container whose init, pid, has exited. A foreground run and
// the delete that killed it both come here at once: the lock lets one do the
// work and run the hooks. The other finds nothing, or a new container of that id.
func destroy(root, id string, pid int) error {
	dir, err := os.Open(filepath.Join(root, id))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", dir.Name(), err)
	}
	c, err := Load(root, id)
	if errors.Is(err, libcontainer.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if state, err := c.State(); err != nil || state.InitProcessPid != pid {
		return err
	}
	return c.Destroy()
}

// killAndWait kills c's init, which need not be our child, and waits for it.
func killAndWait(c *libcontainer.Container, pid int) error {
	deadline := time.Now().Add(killTimeout)
	pidfd, err := unix.PidfdOpen(pid, 0) // Linux has it since 5.3.
	if err == nil {
		defer unix.Close(pidfd)
	}
	// An error may only mean that init has just exited: the loop decides.
	killErr := c.Signal(unix.SIGKILL)
	// libcontainer looks only at the main thread, but any other keeps the cgroup busy.
	if err == nil && killErr == nil {
		procfs.AwaitExit(pidfd, killTimeout)
	}
	for !errors.Is(c.Signal(unix.Signal(0)), libcontainer.ErrNotRunning) {
		if time.Now().After(deadline) {
			return errors.Join(errors.New("container init still running"), killErr)
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}
