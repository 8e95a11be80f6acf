package resume

import (
	"math"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// table plans a descriptor table.
type table struct {
	p *stub.Program
	d *descriptor.Descriptor
	// numbers holds the descriptors of each open file that is to be made.
	numbers [][]descriptor.FD
	// spare are two descriptors that the program does not use. They stay open,
	// so the kernel never hands them out.
	spare [2]int
}

// freeNumbers hands out the descriptors that are not used, lowest first.
type freeNumbers struct {
	used span.Set
	last int
}

func (f *freeNumbers) next() int {
	for f.last++; f.used.Has(uint64(f.last)); {
		f.last++
	}
	return f.last
}

// planFiles leaves the stub with its process's descriptors, and its control
// socket on a number that the process does not use.
func planFiles(p *stub.Program, d *descriptor.Descriptor, s *subject, found *findings, shared *heirlooms) {
	t := &table{p: p, d: d, numbers: make([][]descriptor.FD, len(d.Files))}
	var used span.Set
	for _, fd := range s.FDs {
		t.numbers[fd.File] = append(t.numbers[fd.File], fd)
		used.Add(number(fd.Number))
	}

	// First move the stub's own descriptors out of the program's way.
	free := &freeNumbers{used: slices.Clone(used), last: stub.ControlFD}
	free.used.Add(shared.numbers...)
	park := func(fd any) (int, *stub.Step) {
		n := free.next()
		return n, p.Call("move a descriptor to "+strconv.Itoa(n)+tooHigh, unix.SYS_DUP3, fd, n, 0)
	}
	shared.closeStrays(p)
	control, moved := park(p.Control())
	moved.Into(p.Control())
	var stdio [3]int
	for i := range stdio {
		stdio[i], _ = park(i)
	}
	for i := range t.spare {
		t.spare[i], _ = park(0)
	}
	p.Call("close the stub's descriptors", unix.SYS_CLOSE_RANGE, 0, stub.ControlFD, 0)

	if found.nullStdin && watchesStdin(d, s) {
		t.planEndedPipe(stdio[0])
	}
	for i, f := range d.Files {
		if n, inherited := shared.files[i]; inherited {
			t.assign(i, n)
			t.numbers[i] = nil
		} else if f.Kind == descriptor.Stdio && len(t.numbers[i]) > 0 {
			if f.Flags&unix.O_NONBLOCK != 0 {
				p.Call("make stdio non-blocking", unix.SYS_IOCTL, stdio[f.Index], fionbio, p.Words(1))
			}
			t.assign(i, stdio[f.Index])
		}
	}
	t.planAll(found)
	planWatches(p, d, s)

	used.Add(number(control))
	closeAllBut(p, used, 0)
}

// planAll makes the open files that have numbers, but for stdio, terminals and
// the nameless ones.
func (t *table) planAll(found *findings) {
	for i, f := range t.d.Files {
		if len(t.numbers[i]) == 0 {
			continue
		}
		switch f.Kind {
		case descriptor.Named:
			if f.IsListed() {
				f.Offset = found.listingEnds[f.Path]
			}
			t.planNamed(i, f)
		case descriptor.POSIXQueueFile:
			t.planPOSIXQueue(i, f)
		case descriptor.Epoll:
			t.planEpoll(i)
		case descriptor.Eventfd:
			t.planEventfd(i, f)
		case descriptor.Timerfd:
			t.planTimerfd(i, f.Alarm)
		case descriptor.Signalfd:
			t.planSignalfd(i, f)
		case descriptor.Pidfd:
			t.planPidfd(i, f)
		case descriptor.Inotify:
			t.planInotify(i)
		case descriptor.RingFile:
			t.planRing(i, f)
		}
	}
	t.planPipes(found.ownFIFOs)
	t.planSockets(&found.network)
}

func closeAllBut(p *stub.Program, kept span.Set, from uint64) {
	for _, unused := range kept.Missing(span.Span{Start: from, End: math.MaxUint32}) {
		p.Call("close spare descriptors", unix.SYS_CLOSE_RANGE, unused.Start, unused.End-1, 0)
	}
}

const fionbio = 0x5421

const tooHigh = " (is the bundle's RLIMIT_NOFILE lower than the parent's?)"

func number(fd int) span.Span { return span.Span{Start: uint64(fd), End: uint64(fd) + 1} }

// filesOf returns the open files that are to be made of each of the count pipes,
// sockets or nameless files.
func (t *table) filesOf(kind descriptor.FileKind, count int) [][]int {
	files := make([][]int, count)
	for i, f := range t.d.Files {
		if f.Kind == kind && len(t.numbers[i]) > 0 {
			files[f.Index] = append(files[f.Index], i)
		}
	}
	return files
}

// hold moves a new descriptor to a spare number. The kernel may have given it
// one that the program needs for another file.
func (t *table) hold(fresh stub.Var, spare int) int {
	t.p.Call("move a descriptor"+tooHigh, unix.SYS_DUP3, fresh, t.spare[spare], 0)
	closeFD(t.p, fresh)
	return t.spare[spare]
}

// assign gives an open file, now at from, all of its numbers.
func (t *table) assign(file, from int) {
	for _, fd := range t.numbers[file] {
		t.p.Call("restore fd "+strconv.Itoa(fd.Number)+tooHigh, unix.SYS_DUP3, from, fd.Number, dupFlags(fd))
	}
}

func dupFlags(fd descriptor.FD) int {
	if fd.CloseOnExec {
		return unix.O_CLOEXEC
	}
	return 0
}

// finish is assign for a file that has yet to get its flags.
func (t *table) finish(file, from int) {
	t.setFlags(from, t.d.Files[file].Flags)
	t.assign(file, from)
}

// reopenFlags are the flags that a file is opened with again. They never
// create or truncate it.
const reopenFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_DSYNC | unix.O_SYNC | unix.O_DIRECT |
	unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_NOATIME

func (t *table) planNamed(file int, f descriptor.File) {
	if f.Flags&unix.O_PATH != 0 {
		fresh := open(t.p, f.Path, f.Flags&(unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW), 0).Result()
		t.assign(file, t.hold(fresh, 0))
		return
	}

	// A FIFO in its place must not hold up the stub.
	fd := t.hold(open(t.p, f.Path, f.Flags&reopenFlags|unix.O_NONBLOCK|unix.O_NOCTTY, 0).Result(), 0)
	if f.Offset != 0 {
		t.p.Call("seek in "+f.Path, unix.SYS_LSEEK, fd, f.Offset, unix.SEEK_SET)
	}
	t.finish(file, fd)
}

func (t *table) setFlags(fd, flags int) {
	const changeable = unix.O_APPEND | unix.O_DIRECT | unix.O_NOATIME | unix.O_NONBLOCK
	t.p.Call("set a file's flags", unix.SYS_FCNTL, fd, unix.F_SETFL, flags&changeable)
}

// setAccess leaves as it is what the bundle may not change.
func (t *table) setAccess(fd int, a *descriptor.Access) {
	if a != nil {
		t.p.Call("set the mode of a pipe or socket", unix.SYS_FCHMOD, fd, a.Mode&0o777)
		t.p.Call("set the owner of a pipe or socket", unix.SYS_FCHOWN, fd, a.UID, a.GID).Tolerate(unix.EPERM, unix.EINVAL)
	}
}
