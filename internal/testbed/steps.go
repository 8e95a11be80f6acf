package testbed

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Steps says which system calls count as steps. A fault that strikes between two
// steps does the same as one that strikes just before the second.
type Steps int

// The kinds of steps.
const (
	// Changes are the calls whose effect may outlast the caller, or reach another process.
	Changes Steps = iota
	// Descriptors are those that make one.
	Descriptors
	// Tasks are those that make a process or a thread.
	Tasks
	// Writes are those that may take room in a file system.
	Writes
)

// call is a system call that a thread is about to make.
type call struct {
	tid    int
	number uint64
	args   [6]uint64
}

func (c call) is(numbers ...uint64) bool { return slices.Contains(numbers, c.number) }

func (s Steps) include(c call) bool {
	switch s {
	case Descriptors:
		return c.is(unix.SYS_OPENAT, unix.SYS_OPENAT2, unix.SYS_SOCKET, unix.SYS_SOCKETPAIR, unix.SYS_ACCEPT4, unix.SYS_RECVMSG,
			unix.SYS_PIPE2, unix.SYS_MEMFD_CREATE, unix.SYS_PIDFD_OPEN, unix.SYS_PIDFD_GETFD, unix.SYS_EVENTFD2, unix.SYS_EPOLL_CREATE1,
			unix.SYS_INOTIFY_INIT1, unix.SYS_FANOTIFY_INIT, unix.SYS_FSOPEN, unix.SYS_FSMOUNT, unix.SYS_OPEN_TREE) ||
			c.is(unix.SYS_FCNTL) && c.args[1] == unix.F_DUPFD_CLOEXEC
	case Tasks:
		return c.is(unix.SYS_CLONE, unix.SYS_CLONE3)
	case Writes:
		return c.creates() || c.is(unix.SYS_MKDIRAT, unix.SYS_MKNODAT, unix.SYS_SYMLINKAT, unix.SYS_BIND) ||
			c.is(unix.SYS_WRITE) && strings.HasPrefix(c.file(), Scratch()) ||
			c.is(unix.SYS_PWRITE64) && strings.HasPrefix(c.file(), "/memfd:")
	}
	return c.changes()
}

func (c call) creates() bool { return c.is(unix.SYS_OPENAT) && c.args[2]&unix.O_CREAT != 0 }

// changes takes a call that it does not know for one that does.
func (c call) changes() bool {
	switch c.number {
	case unix.SYS_OPENAT:
		return c.creates()
	case unix.SYS_READ, unix.SYS_CLOSE:
		file := c.file()
		return !strings.HasPrefix(file, "/") || c.is(unix.SYS_CLOSE) && strings.HasPrefix(file, "/memfd:")
	case unix.SYS_IOCTL:
		return !strings.HasPrefix(c.file(), "/proc/")
	case unix.SYS_WRITE: // Go's threads wake each other so.
		return c.file() != "anon_inode:[eventfd]"
	case unix.SYS_PTRACE:
		return !slices.Contains([]uint64{unix.PTRACE_GETREGS, unix.PTRACE_GETREGSET, unix.PTRACE_GETSIGMASK, unix.PTRACE_PEEKSIGINFO}, c.args[0])
	}
	return !c.is(
		// Waits, signals and threads.
		unix.SYS_FUTEX, unix.SYS_NANOSLEEP, unix.SYS_CLOCK_NANOSLEEP, unix.SYS_SCHED_YIELD, unix.SYS_EPOLL_PWAIT, unix.SYS_EPOLL_CTL,
		unix.SYS_PPOLL, unix.SYS_WAIT4, unix.SYS_RESTART_SYSCALL, unix.SYS_RT_SIGACTION, unix.SYS_RT_SIGPROCMASK, unix.SYS_RT_SIGRETURN,
		unix.SYS_SIGALTSTACK, unix.SYS_TGKILL, unix.SYS_RSEQ, unix.SYS_SET_ROBUST_LIST, unix.SYS_CLONE3, unix.SYS_EXIT, unix.SYS_PRCTL,
		// The caller's own memory.
		unix.SYS_MMAP, unix.SYS_MUNMAP, unix.SYS_MPROTECT, unix.SYS_MADVISE, unix.SYS_BRK,
		// Questions.
		unix.SYS_PREAD64, unix.SYS_LSEEK, unix.SYS_FCNTL, unix.SYS_OPENAT2, unix.SYS_FSTAT, unix.SYS_NEWFSTATAT, unix.SYS_STATX,
		unix.SYS_STATFS, unix.SYS_FSTATFS, unix.SYS_READLINKAT, unix.SYS_GETDENTS64, unix.SYS_FACCESSAT, unix.SYS_FACCESSAT2,
		unix.SYS_GETPID, unix.SYS_GETTID, unix.SYS_GETUID, unix.SYS_GETEUID, unix.SYS_GETGID, unix.SYS_GETEGID, unix.SYS_GETCWD,
		unix.SYS_GETSOCKOPT, unix.SYS_GETSOCKNAME, unix.SYS_GETPEERNAME, unix.SYS_GETRANDOM, unix.SYS_UNAME, unix.SYS_KCMP,
		unix.SYS_SCHED_GETAFFINITY, unix.SYS_CLOCK_GETTIME, unix.SYS_PROCESS_VM_READV,
	)
}

// file returns what the first argument is open on, if it is a descriptor.
func (c call) file() string {
	link, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", c.tid, int32(c.args[0])))
	return link
}

func (c call) String() string {
	about := fmt.Sprintf("%#x %s", c.args[0], c.file())
	if c.is(unix.SYS_OPENAT, unix.SYS_OPENAT2, unix.SYS_MKDIRAT, unix.SYS_MKNODAT, unix.SYS_UNLINKAT, unix.SYS_RENAMEAT, unix.SYS_MOUNT) {
		path := make([]byte, 200)
		_, _ = unix.PtracePeekData(c.tid, uintptr(c.args[1]), path) // It may end at a page's edge.
		about = unix.ByteSliceToString(path)
	}
	return fmt.Sprintf("system call %d (%s)", c.number, strings.TrimSpace(about))
}
