package capture

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// describePipeEnd is for FIFOs too.
func (t *fileTable) describePipeEnd(f *openFile) (descriptor.File, error) {
	id := inode{f.stat.Dev, f.stat.Ino}
	if _, ok := t.pipes[id]; !ok {
		var pipe descriptor.Pipe
		if f.link[0] == '/' && !isDeleted(f.link, &f.stat) {
			pipe.Path = f.link
		} else {
			pipe.Access = t.changedAccess(f, 0o600)
		}
		t.pipes[id], t.out.Pipes = len(t.out.Pipes), append(t.out.Pipes, pipe)
	}
	if err := t.readPipe(f, &t.out.Pipes[t.pipes[id]]); err != nil {
		return descriptor.File{}, fmt.Errorf("read the pipe on fd %d: %w", f.fd, err)
	}
	return descriptor.File{Kind: descriptor.PipeEnd, Index: t.pipes[id], Flags: f.flags}, nil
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
	if err := errors.Join(capacityErr, bufferedErr); err != nil {
		return err
	}
	if f.flags&unix.O_ACCMODE == unix.O_WRONLY {
		if buffered == 0 || out.Buffered != nil || readiness(fd)&unix.POLLERR == 0 {
			return nil
		}
		// It has no reader, and keeps its data for whoever opens it next.
		if fd, err = unix.Open(procfs.Self.FD(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		defer unix.Close(fd)
	}
	if out.Path != "" && readiness(fd)&unix.POLLHUP != 0 {
		out.HungUp = true
	}
	if buffered > 0 && out.Buffered == nil {
		out.Buffered, err = peekPipe(fd, capacity, buffered)
	}
	return err
}

// peekPipe copies the data, packet by packet, and leaves it in the pipe.
func peekPipe(fd, capacity, size int) (chunks [][]byte, _ error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	defer w.Close()
	if _, err := unix.FcntlInt(w.Fd(), unix.F_SETPIPE_SZ, capacity); err != nil {
		return nil, err
	}
	if n, err := unix.Tee(fd, int(w.Fd()), size, unix.SPLICE_F_NONBLOCK); err != nil || int(n) != size {
		return nil, errors.Join(fmt.Errorf("only %d of its %d bytes could be copied", max(n, 0), size), err)
	}
	for rest := make([]byte, size); len(rest) > 0; {
		n, err := r.Read(rest)
		if err != nil {
			return nil, err
		}
		chunks, rest = append(chunks, rest[:n]), rest[n:]
	}
	return chunks, nil
}

// notePipesOutside tells a dry run of the pipes whose other end is open, but
// not in a process that is forked.
func (t *fileTable) notePipesOutside() {
	if !t.job.dry {
		return
	}
	ends := make(map[int][]int) // the open files of each pipe
	for i, f := range t.out.Files {
		if f.Kind == descriptor.PipeEnd && t.out.Pipes[f.Index].Path == "" {
			ends[f.Index] = append(ends[f.Index], i)
		}
	}
	for _, pipe := range slices.Sorted(maps.Keys(ends)) {
		first := ends[pipe][0]
		access, h := t.out.Files[first].Flags&unix.O_ACCMODE, t.holders[first][0]
		if access == unix.O_RDWR || slices.ContainsFunc(ends[pipe], func(i int) bool { return t.out.Files[i].Flags&unix.O_ACCMODE != access }) {
			continue
		}
		if fd, err := h.borrow(); err == nil {
			if readiness(fd)&(unix.POLLHUP|unix.POLLERR) == 0 {
				t.job.reset(h.process, fmt.Sprintf("has on fd %d a pipe whose other end is not forked, and which a child finds closed", h.fd))
			}
			unix.Close(fd)
		}
	}
}

// checkFIFOs comes when the written files are known. The others may be the very
// same FIFOs in a child, which must put nothing into them.
func (j *job) checkFIFOs() error {
	d := j.frozen.Descriptor
	var errs []error
	for i := range d.Pipes {
		pipe := &d.Pipes[i]
		if pipe.Path == "" || pipe.Buffered == nil || slices.ContainsFunc(d.Written, func(w descriptor.Written) bool { return w.Path == pipe.Path }) {
			continue
		}
		holds := func(fd descriptor.FD) bool {
			return d.Files[fd.File].Kind == descriptor.PipeEnd && d.Files[fd.File].Index == i
		}
		p := j.tree.processes[slices.IndexFunc(d.Processes, func(p descriptor.Process) bool { return slices.ContainsFunc(p.FDs, holds) })]
		errs = append(errs, p.refuse("has unread data in the FIFO "+pipe.Path+", which is not on its own overlay or tmpfs", "let it read that first"))
	}
	return errors.Join(errs...)
}
