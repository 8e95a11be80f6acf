package capture

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

func pipeObstacle(f *openFile) string {
	switch {
	case f.flags&unix.O_DIRECT != 0:
		return "a pipe in packet mode"
	case f.flags&unix.O_ACCMODE == unix.O_RDWR, f.flags&unix.O_PATH != 0:
		return "a pipe that it opened again through /proc"
	}
	return ""
}

func (t *fileTable) describePipeEnd(f *openFile) (descriptor.File, error) {
	id := inode{f.stat.Dev, f.stat.Ino}
	if _, ok := t.pipes[id]; !ok {
		t.pipes[id], t.out.Pipes = len(t.out.Pipes), append(t.out.Pipes, descriptor.Pipe{})
	}
	if err := t.readPipe(f, &t.out.Pipes[t.pipes[id]]); err != nil {
		return descriptor.File{}, fmt.Errorf("read the pipe on fd %d: %w", f.fd, err)
	}
	return descriptor.File{Kind: descriptor.PipeEnd, Index: t.pipes[id], Flags: f.flags}, nil
}

// borrowFile returns a copy of the parent's descriptor. Opening it again would
// make a new reader or writer, which the other end could notice.
func (t *fileTable) borrowFile(f *openFile) (int, error) {
	pidfd, err := unix.PidfdOpen(t.pid, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(pidfd)
	return unix.PidfdGetfd(pidfd, f.fd, 0)
}

func (t *fileTable) readPipe(f *openFile, out *descriptor.Pipe) error {
	fd, err := t.borrowFile(f)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	capacity, capacityErr := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	buffered, bufferedErr := unix.IoctlGetInt(fd, unix.TIOCINQ)
	out.Capacity = capacity
	if err := errors.Join(capacityErr, bufferedErr); err != nil || buffered == 0 || f.flags&unix.O_ACCMODE != unix.O_RDONLY {
		return err
	}

	// tee copies the data and leaves it in the parent's pipe.
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	defer w.Close()
	if _, err := unix.FcntlInt(w.Fd(), unix.F_SETPIPE_SZ, capacity); err != nil {
		return err
	}
	n, err := unix.Tee(fd, int(w.Fd()), buffered, unix.SPLICE_F_NONBLOCK)
	if err != nil {
		return err
	}
	if int(n) != buffered {
		return errors.New("only " + strconv.FormatInt(n, 10) + " of its bytes could be copied")
	}
	out.Buffered = make([]byte, buffered)
	_, err = io.ReadFull(r, out.Buffered)
	return err
}

func (t *fileTable) isEmptyFIFO(f *openFile) bool {
	fd, err := t.borrowFile(f)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	buffered, err := unix.IoctlGetInt(fd, unix.TIOCINQ)
	return err == nil && buffered == 0
}
