package capture

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

const (
	epollLink    = "anon_inode:[eventpoll]"
	eventfdLink  = "anon_inode:[eventfd]"
	signalfdLink = "anon_inode:[signalfd]"
	pidfdLink    = "anon_inode:[pidfd]"
)

// linkWatches comes when it is known who has each epoll set.
func (t *fileTable) linkWatches() error {
	var errs []error
	for i := range t.out.Files {
		if f := &t.out.Files[i]; f.Kind == descriptor.Epoll {
			errs = append(errs, describeWatches(t.holders[i], f))
		}
	}
	return errors.Join(errs...)
}

func describeWatches(holders []holder, out *descriptor.File) error {
	first := holders[0]
	text, err := first.dir.Read("fdinfo/" + strconv.Itoa(first.fd))
	if err != nil {
		return err
	}
	seen := make(map[int]int)
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "tfd:") {
			continue
		}
		var w descriptor.Watch
		if _, err := fmt.Sscanf(line, "tfd: %d events: %x data: %x", &w.FD, &w.Events, &w.Data); err != nil {
			return fmt.Errorf("read the epoll set on fd %d: %w", first.fd, err)
		}
		// An entry lasts as long as its file, whatever becomes of its number.
		i := slices.IndexFunc(holders, func(h holder) bool { return h.hasSocket(w.FD, line) || h.watches(w.FD, seen[w.FD]) })
		if i < 0 {
			what := fmt.Sprintf("holds on fd %d an epoll set that watches a file which is no longer fd %d", first.fd, w.FD)
			return first.refuse(what, "close it before the prepare")
		}
		seen[w.FD]++
		w.Process = holders[i].index
		out.Watches = append(out.Watches, w)
	}
	return nil
}

// hasSocket reports whether an entry is for a socket that the holder has on fd. Its inode
// tells, since no socket can be opened twice. kcmp would search the whole set for each.
func (h holder) hasSocket(fd int, entry string) bool {
	var st unix.Stat_t
	return unix.Stat(h.dir.FD(fd), &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFSOCK &&
		strings.HasSuffix(entry, fmt.Sprintf(" ino:%x sdev:%x\n", st.Ino, unix.Major(st.Dev)<<20|unix.Minor(st.Dev)))
}

// watches reports whether the nth entry for fd is for the file that the holder has there.
func (h holder) watches(fd, nth int) bool {
	const kcmpEpoll = 7
	slot := [3]uint32{uint32(h.fd), uint32(fd), uint32(nth)}
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(h.pid), uintptr(h.pid), kcmpEpoll, uintptr(fd), uintptr(unsafe.Pointer(&slot)), 0)
	return errno == 0 && order == 0
}

func (t *fileTable) describePidfd(f *openFile) (descriptor.File, error) {
	outer, _ := strconv.Atoi(f.info.Text("Pid")) // It is -1 for one that has gone.
	out := descriptor.File{Kind: descriptor.Pidfd, Flags: f.flags, Index: t.job.tree.processID(outer)}
	switch {
	case out.Index != 0 || outer < 0:
	case f.flags&unix.PIDFD_THREAD != 0:
		return out, t.refuseFile(f, "a pidfd of a thread")
	default:
		t.job.reset(t.process, fmt.Sprintf("has on fd %d a pidfd of a process that is not forked, and which a child finds ended", f.fd))
	}
	return out, f.info.Err()
}

func (t *fileTable) describeEventfd(f *openFile) (descriptor.File, error) {
	info := f.info
	counter := &descriptor.Counter{Value: info.Number("eventfd-count", 16)}
	var err error
	if info.Has("eventfd-semaphore") {
		counter.Semaphore = info.Number("eventfd-semaphore", 10) != 0
	} else {
		counter.Semaphore, err = t.isSemaphore(f, counter.Value)
	}
	if err := errors.Join(err, info.Err()); err != nil {
		return descriptor.File{}, fmt.Errorf("read the eventfd on fd %d: %w", f.fd, err)
	}
	return descriptor.File{Kind: descriptor.Eventfd, Flags: f.flags, Counter: counter}, nil
}

// isSemaphore finds out by a read, which it undoes: fdinfo says so only since
// Linux 6.5.
func (t *fileTable) isSemaphore(f *openFile, value uint64) (bool, error) {
	fd, err := t.borrowFile(f)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	return takesOne(fd, value)
}
