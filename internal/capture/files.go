package capture

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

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

// holder is a descriptor of some process.
type holder struct {
	*process
	fd int
}

// fileTable gathers the descriptors of a tree, one process after the other.
type fileTable struct {
	*process
	job    *job
	parent *Parent
	out    *descriptor.Descriptor

	// holders has an entry for each of the descriptor's Files.
	holders [][]holder
	// seen holds the open files of each inode, in the order of kcmp.
	seen    map[inode][]int
	stdio   stdio
	pipes   map[inode]int
	sockets socketTable

	// mounts is read when it is first needed.
	mounts map[uint64]bool
}

func (j *job) describeFiles() error {
	t := &fileTable{
		job: j, parent: j.parent, out: j.frozen.Descriptor,
		seen: make(map[inode][]int), pipes: make(map[inode]int), sockets: newSocketTable(),
	}
	defer t.sockets.close()
	for _, t.process = range j.tree.processes {
		numbers, err := t.dir.Numbers("fd")
		if err != nil {
			return err
		}
		for _, number := range numbers {
			f, err := t.read(number)
			if err == nil {
				err = j.note(t.add(f))
			}
			if err != nil {
				return err
			}
		}
	}
	return errors.Join(t.linkWatches(), t.linkUnixSockets())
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
	index, isStdio := t.findStdio(f)
	at, known := slices.BinarySearchFunc(t.seen[id], f, func(file int, f *openFile) int {
		first := t.holders[file][0]
		return compare(first.pid, t.pid, kcmpFile, first.fd, f.fd)
	})
	if known && !isStdio {
		fd.File = t.seen[id][at]
	} else {
		file := descriptor.File{Kind: descriptor.Stdio, Index: index, Flags: f.flags & unix.O_NONBLOCK}
		fd.File = len(t.out.Files)
		if !isStdio {
			var err error
			if file, err = t.describe(f); err != nil {
				return err
			}
			t.seen[id] = slices.Insert(t.seen[id], at, fd.File)
		}
		t.out.Files, t.holders = append(t.out.Files, file), append(t.holders, nil)
	}
	t.holders[fd.File] = append(t.holders[fd.File], holder{t.process, f.fd})
	t.process.out.FDs = append(t.process.out.FDs, fd)
	return nil
}

func (t *fileTable) describe(f *openFile) (descriptor.File, error) {
	if t.job.mqueues.has(&f.stat) {
		return t.describePOSIXQueue(f)
	}
	if strings.HasPrefix(f.link, "/") && isDeleted(f.link, &f.stat) {
		if name := t.otherName(f.link, &f.stat); name != "" {
			f.link = name
		}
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
		return descriptor.File{Kind: descriptor.Epoll, Flags: f.flags}, nil
	case f.link == eventfdLink:
		return t.describeEventfd(f)
	case isDeleted(f.link, &f.stat):
		index, err := t.job.nameless.add(t.process, t.dir.Path("fd/"+strconv.Itoa(f.fd)), f.link, &f.stat)
		return descriptor.File{Kind: descriptor.NamelessFile, Index: index, Flags: f.flags, Offset: f.offset}, err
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
	case !t.inContainer(f) && (!strings.HasPrefix(f.link, memfdPrefix) || f.stat.Nlink > 0):
		return f.link + ", from outside the container,"
	case isDeleted(f.link, &f.stat):
		return namelessObstacle(f.link, &f.stat, f.flags&unix.O_ACCMODE != unix.O_RDONLY)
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

// isStateless reports whether st is /dev/null, zero, full, random or urandom.
func isStateless(st *unix.Stat_t) bool {
	return unix.Major(st.Rdev) == 1 && slices.Contains([]uint32{3, 5, 7, 8, 9}, unix.Minor(st.Rdev))
}
