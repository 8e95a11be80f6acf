package capture

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// openFile is one of the parent's descriptors, as /proc shows it.
type openFile struct {
	fd     int
	link   string
	stat   unix.Stat_t
	flags  int
	offset int64
	mount  uint64
	locked bool
}

type inode struct{ device, number uint64 }

// fileTable gathers a process's descriptors.
type fileTable struct {
	*process
	parent *Parent
	out    *descriptor.Descriptor

	seen  map[inode][]descriptor.FD
	pipes map[inode]int
	// unpaired finds a connected Unix socket by its inode and its peer's.
	unpaired map[[2]uint64]int

	// These are read when they are first needed.
	mounts map[uint64]bool
	diag   *nl.NetlinkSocket
}

func describeFiles(p *process, parent *Parent, d *descriptor.Descriptor) error {
	numbers, err := p.dir.Numbers("fd")
	if err != nil {
		return err
	}
	t := &fileTable{
		process: p, parent: parent, out: d,
		seen: make(map[inode][]descriptor.FD), pipes: make(map[inode]int), unpaired: make(map[[2]uint64]int),
	}
	defer func() {
		if t.diag != nil {
			t.diag.Close()
		}
	}()
	var refusals []error
	for _, number := range numbers {
		f, err := t.read(number)
		if err != nil {
			return err
		}
		// The first few say what is wrong, and a server may have thousands.
		if err := t.add(f); err != nil && len(refusals) < 5 {
			refusals = append(refusals, err)
		}
	}
	return errors.Join(refusals...)
}

func (t *fileTable) read(fd int) (*openFile, error) {
	name := "fd/" + strconv.Itoa(fd)
	info := t.dir.Record("fdinfo/" + strconv.Itoa(fd))
	f := &openFile{
		fd:     fd,
		flags:  int(info.Number("flags", 8)),
		offset: int64(info.Number("pos", 10)),
		mount:  info.Number("mnt_id", 10),
		locked: info.Has("lock"),
	}
	var linkErr error
	f.link, linkErr = t.dir.Link(name)
	if err := errors.Join(info.Err(), linkErr, unix.Stat(t.dir.Path(name), &f.stat)); err != nil {
		return nil, fmt.Errorf("read fd %d: %w", fd, err)
	}
	return f, nil
}

func (t *fileTable) add(f *openFile) error {
	id := inode{f.stat.Dev, f.stat.Ino}
	fd := descriptor.FD{Number: f.fd, CloseOnExec: f.flags&unix.O_CLOEXEC != 0}
	f.flags &^= unix.O_CLOEXEC

	// The parent's stdin, stdout and stderr may be one file, and the child's not.
	stdio := t.ownStdio(f)
	twin := slices.IndexFunc(t.seen[id], func(other descriptor.FD) bool { return same(t.pid, t.pid, kcmpFile, f.fd, other.Number) })
	if twin >= 0 && !stdio && t.out.Files[t.seen[id][twin].File].Kind != descriptor.Stdio {
		fd.File = t.seen[id][twin].File
	} else {
		file, err := t.describe(f, stdio)
		if err != nil {
			return err
		}
		fd.File, t.out.Files = len(t.out.Files), append(t.out.Files, file)
		t.seen[id] = append(t.seen[id], fd)
	}
	t.out.Processes[0].FDs = append(t.out.Processes[0].FDs, fd)
	return nil
}

// ownStdio reports whether f is one of the three descriptors that the runtime
// gave the parent, still on its number.
func (t *fileTable) ownStdio(f *openFile) bool {
	if f.fd > 2 {
		return false
	}
	if f.fd < len(t.parent.Stdio) && f.link == t.parent.Stdio[f.fd] {
		return true
	}
	// A terminal is made later than Stdio is noted, and a log may be renamed.
	return isTerminal(&f.stat) || !slices.Contains(t.parent.Stdio, f.link) && strings.HasPrefix(f.link, "/") && !t.inContainer(f)
}

// copyOfStdio returns which of the parent's stdio f leads to, if any.
func (t *fileTable) copyOfStdio(f *openFile) (int, bool) {
	order := []int{1, 2, 0}
	if f.flags&unix.O_ACCMODE == unix.O_RDONLY {
		order = []int{0, 1, 2}
	}
	for _, fd := range order {
		isStdio := slices.ContainsFunc(t.out.Processes[0].FDs, func(d descriptor.FD) bool {
			return d.Number == fd && t.out.Files[d.File].Kind == descriptor.Stdio && t.out.Files[d.File].Index == fd
		})
		if isStdio && same(t.pid, t.pid, kcmpFile, f.fd, fd) {
			return fd, true
		}
	}
	for _, fd := range order {
		if fd < len(t.parent.Stdio) && f.link == t.parent.Stdio[fd] && f.link != "/dev/null" {
			return fd, true
		}
	}
	return 0, false
}

func (t *fileTable) describe(f *openFile, stdio bool) (descriptor.File, error) {
	if stdio {
		return descriptor.File{Kind: descriptor.Stdio, Index: f.fd, Flags: f.flags & unix.O_NONBLOCK}, nil
	}
	if index, ok := t.copyOfStdio(f); ok {
		return descriptor.File{Kind: descriptor.Stdio, Index: index, Flags: f.flags & unix.O_NONBLOCK}, nil
	}
	if what := t.obstacle(f); what != "" {
		return descriptor.File{}, t.refuseFile(f, what)
	}
	switch {
	case strings.HasPrefix(f.link, "pipe:"):
		return t.describePipeEnd(f)
	case strings.HasPrefix(f.link, "socket:"):
		return t.describeSocket(f)
	case f.link == epollLink:
		return t.describeEpoll(f)
	case f.link == eventfdLink:
		return t.describeEventfd(f)
	}
	return descriptor.File{Kind: descriptor.Named, Flags: f.flags, Path: f.link, Type: f.stat.Mode & unix.S_IFMT, Offset: f.offset}, nil
}

func (t *fileTable) refuseFile(f *openFile, what string) error {
	return t.refuse(fmt.Sprintf("holds %s on fd %d", what, f.fd), "close it before the prepare")
}

const epollLink, eventfdLink = "anon_inode:[eventpoll]", "anon_inode:[eventfd]"

// obstacle names what f is, if a child can't be given it.
func (t *fileTable) obstacle(f *openFile) string {
	kind := f.stat.Mode & unix.S_IFMT
	switch {
	case f.locked:
		return "a lock on " + f.link
	case f.flags&unix.O_ASYNC != 0:
		return f.link + " with O_ASYNC"
	case strings.HasPrefix(f.link, "socket:"), f.link == epollLink, f.link == eventfdLink:
		return ""
	case strings.HasPrefix(f.link, "anon_inode:"):
		return "a file of type " + strings.Trim(strings.TrimPrefix(f.link, "anon_inode:"), "[]")
	case strings.HasPrefix(f.link, "pipe:"):
		return pipeObstacle(f)
	case !strings.HasPrefix(f.link, "/"):
		return f.link
	case kind == unix.S_IFBLK, kind == unix.S_IFCHR && !isStateless(&f.stat):
		return "the device " + f.link
	case isDeleted(f.link, &f.stat):
		return "the deleted file " + strings.TrimSuffix(f.link, deletedSuffix)
	case !t.inContainer(f):
		return f.link + ", from outside the container,"
	case kind == unix.S_IFIFO && f.flags&unix.O_PATH == 0 && !t.isEmptyFIFO(f):
		return "the FIFO " + f.link + " with data in it"
	}
	return ""
}

func (t *fileTable) inContainer(f *openFile) bool {
	if t.mounts == nil {
		t.mounts = make(map[uint64]bool)
		mounts, _ := t.dir.Mounts() // Without them, every file is refused.
		for _, m := range mounts {
			t.mounts[m.ID] = true
		}
	}
	return t.mounts[f.mount]
}

const deletedSuffix = " (deleted)"

// isDeleted reports whether the path that /proc shows no longer leads to the
// file. Other links to it may remain.
func isDeleted(link string, st *unix.Stat_t) bool {
	return st.Nlink == 0 || strings.HasSuffix(link, deletedSuffix)
}

// isStateless reports whether st is /dev/null, zero, full, random or urandom.
func isStateless(st *unix.Stat_t) bool {
	return unix.Major(st.Rdev) == 1 && slices.Contains([]uint32{3, 5, 7, 8, 9}, unix.Minor(st.Rdev))
}

func isTerminal(st *unix.Stat_t) bool {
	const pts = 136
	return st.Mode&unix.S_IFMT == unix.S_IFCHR && unix.Major(st.Rdev) == pts
}
