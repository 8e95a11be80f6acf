package capture

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

func (t *fileTable) describeEpoll(f *openFile) (descriptor.File, error) {
	text, err := t.dir.Read("fdinfo/" + strconv.Itoa(f.fd))
	if err != nil {
		return descriptor.File{}, err
	}
	out := descriptor.File{Kind: descriptor.Epoll, Flags: f.flags}
	seen := make(map[int]bool)
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "tfd:") {
			continue
		}
		var w descriptor.Watch
		if _, err := fmt.Sscanf(line, "tfd: %d events: %x data: %x", &w.FD, &w.Events, &w.Data); err != nil {
			return out, fmt.Errorf("read the epoll set on fd %d: %w", f.fd, err)
		}
		// An entry lasts as long as its file, whatever becomes of its number.
		if seen[w.FD] || !t.stillWatched(f.fd, w.FD) {
			return out, t.refuseFile(f, fmt.Sprintf("an epoll set that watches a file which is no longer fd %d", w.FD))
		}
		seen[w.FD], out.Watches = true, append(out.Watches, w)
	}
	return out, nil
}

func (t *fileTable) stillWatched(epoll, fd int) bool {
	const kcmpEpoll = 7
	slot := [3]uint32{uint32(epoll), uint32(fd), 0}
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(t.pid), uintptr(t.pid), kcmpEpoll, uintptr(fd), uintptr(unsafe.Pointer(&slot)), 0)
	return errno == 0 && order == 0
}

func (t *fileTable) describeEventfd(f *openFile) (descriptor.File, error) {
	info := t.dir.Record("fdinfo/" + strconv.Itoa(f.fd))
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
	var word [8]byte
	add := func(n uint64) {
		if le.PutUint64(word[:], n); n > 0 && err == nil {
			_, err = unix.Write(fd, word[:])
		}
	}
	take := func() uint64 {
		if err == nil {
			_, err = unix.Read(fd, word[:])
		}
		return le.Uint64(word[:])
	}

	raised := max(value, 2)
	add(raised - value)
	if take() != 1 {
		add(value)
		return false, err
	}
	if value == 0 {
		take()
	} else {
		add(value - (raised - 1))
	}
	return true, err
}
