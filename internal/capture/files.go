package capture

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// openFile is one of the parent's descriptors, as /proc shows it.
type openFile struct {
	fd     int
	link   string
	stat   unix.Stat_t
	flags  int
	offset int64
	mount  uint64
	info   *procfs.Record
}

func (f *openFile) infoName() string { return "fdinfo/" + strconv.Itoa(f.fd) }

type inode struct{ device, number uint64 }

// holder is a descriptor of some process.
type holder struct {
	*process
	fd int
}

// fileTable gathers the descriptors of a tree, one process after the other.
type fileTable struct {
	*process
	ctx    context.Context
	job    *job
	parent *Parent
	out    *descriptor.Descriptor

	// holders has an entry for each of the descriptor's Files.
	holders [][]holder
	// seen holds the open files of each inode, in the order of kcmp.
	seen      map[inode][]int
	stdio     stdio
	pipes     map[inode]int
	sockets   socketTable
	terminals terminalTable
	ids       idMaps

	// mounts is read when it is first needed.
	mounts map[uint64]bool
}

func (j *job) describeFiles(ctx context.Context) error {
	ids, err := readIDMaps(j.dir)
	if err != nil {
		return err
	}
	t := &fileTable{
		ctx: ctx, job: j, parent: j.parent, out: j.frozen.Descriptor, ids: ids,
		seen: make(map[inode][]int), pipes: make(map[inode]int), sockets: newSocketTable(),
		terminals: terminalTable{orphans: make(map[int]error), mastered: make(map[int]bool)},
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
	t.notePipesOutside()
	return errors.Join(t.linkWatches(), t.linkUnixSockets(), t.linkTerminals())
}

func (t *fileTable) read(fd int) (*openFile, error) {
	name := "fd/" + strconv.Itoa(fd)
	info := t.dir.Record("fdinfo/" + strconv.Itoa(fd))
	f := &openFile{
		fd:     fd,
		flags:  int(info.Number("flags", 8)),
		offset: int64(info.Number("pos", 10)),
		mount:  info.Number("mnt_id", 10),
		info:   info,
	}
	var linkErr error
	f.link, linkErr = t.dir.Link(name)
	if err := errors.Join(info.Err(), linkErr, unix.Stat(t.dir.Path(name), &f.stat)); err != nil {
		return nil, fmt.Errorf("read fd %d: %w", fd, err)
	}
	if f.flags&unix.O_CLOEXEC == 0 || !isSlave(&f.stat) && !t.job.mqueues.has(&f.stat) {
		return f, nil
	}
	// TIOCGPTPEER and mq_open leave the flag in the open file, and fdinfo then
	// shows it for every copy.
	return f, t.main().borrow(func(c *caller) error {
		flags, err := c.call(unix.SYS_FCNTL, uint64(fd), unix.F_GETFD)
		if flags&unix.FD_CLOEXEC == 0 {
			f.flags &^= unix.O_CLOEXEC
		}
		return err
	})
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
		if isStdio {
			if err := t.noteConsole(f); err != nil {
				return err
			}
		} else {
			var err error
			if file, err = t.describe(f); err != nil {
				return err
			}
			t.seen[id] = slices.Insert(t.seen[id], at, fd.File)
		}
		t.out.Files, t.holders = append(t.out.Files, file), append(t.holders, nil)
	}
	err := t.describeUse(f, &fd)
	t.holders[fd.File] = append(t.holders[fd.File], holder{t.process, f.fd})
	t.process.out.FDs = append(t.process.out.FDs, fd)
	return err
}

// describeUse adds what the program has set up through a descriptor.
func (t *fileTable) describeUse(f *openFile, out *descriptor.FD) error {
	var errs [3]error
	first, kind := len(t.holders[out.File]) == 0, t.out.Files[out.File].Kind
	out.Locks, errs[0] = t.describeLocks(f, first)
	if first {
		out.Owner, errs[1] = t.describeOwner(f, kind == descriptor.Stdio)
	}
	if first && kind == descriptor.Inotify {
		out.Marks, errs[2] = t.describeMarks(f)
	}
	return errors.Join(errs[:]...)
}

func (t *fileTable) describe(f *openFile) (descriptor.File, error) {
	if t.job.mqueues.has(&f.stat) {
		return t.describePOSIXQueue(f)
	}
	switch f.link {
	case epollLink:
		return descriptor.File{Kind: descriptor.Epoll, Flags: f.flags}, nil
	case inotifyLink:
		return descriptor.File{Kind: descriptor.Inotify, Flags: f.flags}, nil
	case signalfdLink:
		return descriptor.File{Kind: descriptor.Signalfd, Flags: f.flags, Signals: f.info.Number("sigmask", 16)}, f.info.Err()
	case eventfdLink:
		return t.describeEventfd(f)
	case timerfdLink:
		return t.describeTimerfd(f)
	case pidfdLink:
		return t.describePidfd(f)
	case ringLink:
		return t.describeRing(f)
	}
	switch opened := f.flags&unix.O_PATH == 0; {
	case strings.HasPrefix(f.link, "/"):
		return t.describeNamed(f)
	case strings.HasPrefix(f.link, "pipe:") && opened:
		return t.describePipeEnd(f)
	case strings.HasPrefix(f.link, "socket:") && opened:
		return t.describeSocket(f)
	case strings.HasPrefix(f.link, "anon_inode:"):
		return descriptor.File{}, t.refuseFile(f, "a file of type "+strings.Trim(strings.TrimPrefix(f.link, "anon_inode:"), "[]"))
	}
	return descriptor.File{}, t.refuseFile(f, f.link)
}

// describeNamed is for a file that has a path, or has had one.
func (t *fileTable) describeNamed(f *openFile) (descriptor.File, error) {
	if isDeleted(f.link, &f.stat) {
		f.link = cmp.Or(t.otherName(f.link, &f.stat), f.link)
	}
	kind, opened := f.stat.Mode&unix.S_IFMT, f.flags&unix.O_PATH == 0
	refuse := func(what string) (descriptor.File, error) { return descriptor.File{}, t.refuseFile(f, what) }
	named := descriptor.File{Kind: descriptor.Named, Flags: f.flags, Path: f.link, Type: kind, Offset: f.offset}
	switch {
	case !t.inContainer(f) && (!strings.HasPrefix(f.link, memfdPrefix) || f.stat.Nlink > 0):
		return refuse(f.link + ", from outside the container,")
	case opened && (isMaster(&f.stat) || isSlave(&f.stat)):
		return t.describeTerminalEnd(f)
	case opened && isDevTTY(&f.stat):
		named.Path = "/dev/tty"
		return named, t.checkDevTTY(f)
	case kind == unix.S_IFBLK, kind == unix.S_IFCHR && !isStateless(&f.stat):
		return refuse("the device " + f.link)
	case opened && kind == unix.S_IFIFO:
		return t.describePipeEnd(f)
	case !t.wouldBeInProc(f.link):
		return refuse(f.link + ", which is of a thread or of a process that is not forked,")
	case !isDeleted(f.link, &f.stat):
		if err := t.checkSQLite(f); err != nil {
			return descriptor.File{}, err
		}
		return named, t.checkListing(f, &named)
	}
	if what := namelessObstacle(f.link, &f.stat, f.flags&unix.O_ACCMODE != unix.O_RDONLY); what != "" {
		return refuse(what)
	}
	index, err := t.job.nameless.add(t.process, t.dir.FD(f.fd), f.link, &f.stat)
	return descriptor.File{Kind: descriptor.NamelessFile, Index: index, Flags: f.flags, Offset: f.offset}, err
}

// wouldBeInProc is false for the files in /proc that a child lacks when it opens
// its own: it has its processes by then, and no other threads.
func (t *fileTable) wouldBeInProc(link string) bool {
	var id, thread int
	if n, _ := fmt.Sscanf(link, "/proc/%d/task/%d", &id, &thread); n == 0 || n == 2 && thread != id {
		return n == 0
	}
	return slices.ContainsFunc(t.out.Places(), func(p descriptor.Place) bool { return p.ID == id })
}

// changedAccess returns nil for a file that the bundle's user has made with that mode.
func (t *fileTable) changedAccess(f *openFile, mode uint32) *descriptor.Access {
	const effective = 1
	a := descriptor.Access{Mode: f.stat.Mode & 0o777}
	a.UID, a.GID = t.ids.ownerOf(&f.stat)
	if a == (descriptor.Access{Mode: mode, UID: t.parent.Creds.UID[effective], GID: t.parent.Creds.GID[effective]}) {
		return nil
	}
	return &a
}

func (t *fileTable) refuseFile(f *openFile, what string) error {
	return t.refuse(fmt.Sprintf("holds %s on fd %d", what, f.fd), "close it before the prepare")
}

func (t *fileTable) borrowFile(f *openFile) (int, error) { return holder{t.process, f.fd}.borrow() }

// borrow returns a copy of the parent's descriptor. Opening it again would make
// a new reader or writer, which the other end could notice.
func (h holder) borrow() (int, error) {
	pidfd, err := unix.PidfdOpen(h.pid, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(pidfd)
	return unix.PidfdGetfd(pidfd, h.fd, 0)
}

// readiness returns what poll has to say of reading a descriptor.
func readiness(fd int) int16 {
	for {
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents
		}
	}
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
