package child

import (
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/opencontainers/cgroups"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// killWaitingInit ends a libcontainer init that waits for a start which will never come.
// The cgroup may be another container's by now, so it goes by the init's FIFO.
func killWaitingInit(dir string, paths map[string]string) {
	fifo, err := os.Stat(filepath.Join(dir, buildRoot, filepath.Base(dir), fifoFile))
	if err != nil {
		return
	}
	for _, path := range paths {
		pids, _ := cgroups.GetAllPids(path) // It may not have been made.
		for _, pid := range pids {
			killIf(pid, func() bool { return hasOpen(procfs.Process(pid), fifo) })
		}
	}
}

func hasOpen(process procfs.Dir, file os.FileInfo) bool {
	fds, _ := process.Numbers("fd") // One that has gone has none.
	return slices.ContainsFunc(fds, func(fd int) bool {
		info, err := os.Stat(process.FD(fd))
		return err == nil && os.SameFile(info, file)
	})
}

// killIf kills a process and waits for it, if it is the one that is meant.
func killIf(pid int, meant func() bool) {
	const timeout = 10 * time.Second
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return
	}
	defer unix.Close(pidfd)
	if meant() && unix.PidfdSendSignal(pidfd, unix.SIGKILL, nil, 0) == nil {
		procfs.AwaitExit(pidfd, timeout)
	}
}
