package daemoncli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/opencontainers/cgroups"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
)

// detach lets go of what a daemon has inherited from the command that started it.
func detach() error {
	fds, err := procfs.Self.Numbers("fd")
	if err != nil {
		return err
	}
	for _, fd := range fds {
		// All of Go's own descriptors are closed on exec.
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && fd > 2 && flags&unix.FD_CLOEXEC == 0 {
			unix.Close(fd)
		}
	}

	hierarchies, err := host.Cgroups()
	if err != nil {
		return err
	}
	for _, h := range hierarchies {
		if err := leave(h); err != nil {
			return fmt.Errorf("leave the caller's cgroup: %w", err)
		}
	}
	return nil
}

// leave moves to the top of a hierarchy. Under cgroup v2, the top of a cgroup
// namespace may hold no process, so there the daemon has a cgroup of its own.
func leave(h host.Hierarchy) error {
	if h.Own == h.Top {
		return nil
	}
	err := cgroups.WriteCgroupProc(h.Top, os.Getpid())
	if !errors.Is(err, unix.EBUSY) {
		return err
	}
	own := filepath.Join(h.Top, "mitosisd")
	if err := os.MkdirAll(own, 0o755); err != nil {
		return err
	}
	return cgroups.WriteCgroupProc(own, os.Getpid())
}
