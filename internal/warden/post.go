package warden

import (
	"errors"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// A warden on duty has a post: a POSIX lock on one byte of a file, whose offset is
// its generation and its pid. Such a lock belongs to a descriptor table, so it lasts
// exactly as long as what the warden keeps.
const pidBits = 32

// Predecessor is the warden of a daemon that has gone.
type Predecessor struct {
	Pid, Pidfd int
	generation int64
}

// findPosts returns the offsets that are locked in a range, in order.
func findPosts(file *os.File, from, to int64) ([]int64, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: from, Len: to - from}
	if from >= to {
		return nil, nil
	}
	if err := unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock); err != nil || lock.Type == unix.F_UNLCK {
		return nil, os.NewSyscallError("fcntl", err)
	}
	below, belowErr := findPosts(file, from, lock.Start)
	above, aboveErr := findPosts(file, lock.Start+1, to)
	return slices.Concat(below, []int64{lock.Start}, above), errors.Join(belowErr, aboveErr)
}

// findPredecessors returns the wardens on duty, the newest last. There are several
// only if a daemon has died as it took over.
func findPredecessors(file *os.File) (all []Predecessor, _ error) {
	posts, err := findPosts(file, 0, math.MaxInt64)
	for _, post := range posts {
		p := Predecessor{Pid: int(post & (1<<pidBits - 1)), generation: post >> pidBits}
		var openErr error
		if p.Pidfd, openErr = unix.PidfdOpen(p.Pid, 0); openErr != nil {
			continue
		}
		// If it still has its post, the pid was still its own.
		if still, _ := findPosts(file, post, post+1); len(still) == 0 {
			unix.Close(p.Pidfd)
			continue
		}
		all = append(all, p)
	}
	return all, err
}

// dismiss ends the warden, and with it whatever has not been taken from it.
func (p Predecessor) dismiss() {
	_ = unix.PidfdSendSignal(p.Pidfd, unix.SIGKILL, nil, 0) // It may have gone.
	procfs.AwaitExit(p.Pidfd, procfs.Forever)
	_ = unix.Waitid(unix.P_PIDFD, p.Pidfd, nil, unix.WEXITED|unix.WNOHANG, nil) // It is this process's child after an exec.
	unix.Close(p.Pidfd)
}
