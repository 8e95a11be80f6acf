package daemoncli

import (
	"fmt"
	"os"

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
	if err := host.LeaveCgroups(os.Getpid()); err != nil {
		return fmt.Errorf("leave the caller's cgroup: %w", err)
	}
	return nil
}
