package procfs

import (
	"errors"
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Forever is a timeout that never passes.
const Forever = time.Duration(math.MaxInt64)

// AwaitExit reports whether a process has exited in time. It reaps nothing.
func AwaitExit(pidfd int, timeout time.Duration) bool {
	for began := time.Now(); ; {
		left := unix.NsecToTimespec(max(0, int64(timeout-time.Since(began))))
		if n, err := unix.Ppoll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, &left, nil); !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// ExitStatus returns the status of a process that has exited, whoever its parent
// is, and reaps it if that is the caller. Once another has reaped it, only Linux 6.15
// and later still know.
func ExitStatus(pidfd, pid int) (_ unix.WaitStatus, ok bool) {
	const exitCode = 52
	stat, err := Process(pid).Stat()
	// If it is still there after that, the pid was still its own.
	if err == nil && unix.PidfdSendSignal(pidfd, 0, nil, 0) == nil {
		_ = unix.Waitid(unix.P_PIDFD, pidfd, nil, unix.WEXITED|unix.WNOHANG, nil) // It may be another's child.
		return unix.WaitStatus(stat.Field[exitCode]), true
	}

	// From linux/pidfd.h.
	const getInfo, infoExit = 0xc040ff0b, 1 << 3
	for range 100 { // It may be in the midst of being reaped.
		info := struct {
			mask   uint64
			_      [52]byte
			status int32
		}{mask: infoExit}
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(pidfd), getInfo, uintptr(unsafe.Pointer(&info)))
		if errno == 0 && info.mask&infoExit != 0 {
			return unix.WaitStatus(info.status), true
		}
		if errno != 0 && errno != unix.ESRCH {
			break
		}
		time.Sleep(time.Millisecond)
	}
	return 0, false
}
