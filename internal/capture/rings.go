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
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/uring"
)

const ringLink = "anon_inode:[io_uring]"

func (t *fileTable) describeRing(f *openFile) (descriptor.File, error) {
	ring := &descriptor.Ring{Submissions: hex32(f.info.Text("SqMask")) + 1, Completions: hex32(f.info.Text("CqMask")) + 1}
	fd, err := t.borrowFile(f)
	if err != nil {
		return descriptor.File{}, err
	}
	defer unix.Close(fd)

	// Even if it is refused, its mappings need no word of their own.
	t.job.rings[f.stat.Ino] = len(t.out.Files)
	what, err := t.ringObstacle(f, fd, ring)
	if err == nil && what == "" {
		what, err = readRing(fd, ring)
	}
	if err := errors.Join(err, f.info.Err()); err != nil {
		return descriptor.File{}, fmt.Errorf("read the io_uring on fd %d: %w", f.fd, err)
	}
	if what != "" {
		return descriptor.File{}, t.refuse(fmt.Sprintf("holds on fd %d an io_uring %s", f.fd, what), "close it before the prepare, or for Node set UV_USE_IO_URING=0")
	}
	return descriptor.File{Kind: descriptor.RingFile, Flags: f.flags, Ring: ring}, nil
}

func hex32(text string) uint32 {
	n, _ := strconv.ParseUint(text, 0, 32) // A ring of the wrong size is refused.
	return uint32(n)
}

// ringObstacle names what a new ring would lack.
func (t *fileTable) ringObstacle(f *openFile, fd int, ring *descriptor.Ring) (string, error) {
	text, err := t.dir.Read(f.infoName())
	if err != nil {
		return "", err
	}
	const registerEventfd, entrySize, completionSize = 4, 64, 16
	// With no argument this registers nothing, but it tells why it could not.
	_, _, probe := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(fd), registerEventfd, 0, 1, 0, 0)
	var queues, entries uint64
	for _, a := range t.areas {
		if a.Name == ringLink && a.Inode == f.stat.Ino {
			if a.Offset == uring.EntriesOffset {
				entries = a.Len()
			} else {
				queues = max(queues, a.Len())
			}
		}
	}
	submissions, completions := uint64(ring.Submissions), uint64(ring.Completions)

	switch {
	case f.info.Text("SqThread") != "-1" || slices.ContainsFunc(t.workers, isPoller):
		return "with a polling thread", nil
	case strings.Contains(string(text), " op="), strings.Contains(string(text), " user_data="):
		return "with requests in flight", nil
	case f.info.Number("UserFiles", 10)+f.info.Number("UserBufs", 10) > 0, f.info.Has("Personalities"), probe == unix.EBUSY:
		return "with registered files, buffers, credentials or eventfd", nil
	case probe != unix.EFAULT:
		return "that is restricted, or tied to one thread", nil
	case entries != span.RoundUp(submissions*entrySize), queues == 0, queues > span.RoundUp(512+completions*completionSize+submissions*4):
		return "with large entries, or that it has not mapped", nil
	}
	return "", nil
}

func isPoller(t *thread) bool { return strings.HasPrefix(t.status.Text("Name"), "iou-sqp") }

// readRing copies a ring, or names why it can't.
func readRing(fd int, out *descriptor.Ring) (string, error) {
	direct, err := isDirect(fd, out)
	if err != nil {
		return "", err
	}
	r, err := uring.Map(fd, uring.NewParams(out.Submissions, out.Completions, direct))
	if err != nil {
		return "", err
	}
	defer r.Close()
	out.Direct, out.Done = direct, r.Get(r.Head)
	switch {
	case r.Get(r.CompletionTail) != out.Done:
		return "with requests in flight, or that has not answered each exactly once", nil
	case out.Done > descriptor.MaxDone:
		return fmt.Sprintf("that has served more than %d requests", descriptor.MaxDone), nil
	}
	out.Queues, out.Entries = slices.Clone(r.Queues), slices.Clone(r.Entries)
	return "", nil
}

// isDirect finds out whether a ring lacks the array of indexes, as it may since
// Linux 6.6. No file shows its flags, but fdinfo lists the entries between the
// head and the tail, and the kernel keeps a head of its own.
func isDirect(fd int, ring *descriptor.Ring) (bool, error) {
	if ring.Submissions == 1 { // It makes no difference.
		return false, nil
	}
	r, err := uring.Map(fd, uring.NewParams(ring.Submissions, ring.Completions, true))
	if errors.Is(err, unix.EINVAL) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer r.Close()
	tail := r.Get(r.Tail)
	text, err := infoWith(procfs.Self.Path("fdinfo/"+strconv.Itoa(fd)), (*uint32)(unsafe.Pointer(&r.Queues[r.Head])), tail-2)
	listed := listedRequests(string(text))
	if len(listed) == 0 || err != nil { // Until Linux 6.18 a direct ring lists none.
		return true, err
	}
	if !slices.Equal(listed, []uint32{(tail - 2) % ring.Submissions, (tail - 1) % ring.Submissions}) {
		return false, nil
	}
	return !hasArray(fd, ring), nil
}

// listedRequests returns the indexes of the requests in a ring's fdinfo.
func listedRequests(info string) (listed []uint32) {
	for line := range strings.Lines(info) {
		var index uint32
		if _, err := fmt.Sscanf(line, "%d: opcode:", &index); err == nil {
			listed = append(listed, index)
		}
	}
	return listed
}

// hasArray looks for anything but zeros where the array would be.
func hasArray(fd int, ring *descriptor.Ring) bool {
	r, err := uring.Map(fd, uring.NewParams(ring.Submissions, ring.Completions, false))
	if err != nil {
		return false
	}
	defer r.Close()
	// Without one, the mapping may end in pages that can't be touched.
	array := make([]byte, 4*ring.Submissions)
	local, remote := vectors(array, uint64(uintptr(unsafe.Pointer(&r.Queues[r.Array]))))
	n, _ := unix.ProcessVMReadv(unix.Getpid(), local, remote, 0)
	return n == len(array) && slices.Max(array) != 0
}

// addRing describes a mapping of a ring.
func (s *addressSpace) addRing(a *procfs.Area, m *descriptor.Mapping) error {
	file, open := s.rings[a.Inode]
	if !open {
		return s.refuse(a, "an io_uring that it has closed")
	}
	m.Kind, m.File, m.Offset = descriptor.OfRing, file, a.Offset
	return nil
}

// setWorkersAside takes io_uring's threads off the list. They run only in the
// kernel, which makes them as it needs them.
func (p *process) setWorkersAside() {
	p.threads = slices.DeleteFunc(p.threads, func(t *thread) bool {
		worker := !t.main && t.regs.Rip == 0 && t.regs.Rsp == 0
		if worker {
			p.workers = append(p.workers, t)
		}
		return worker
	})
}
