package resume

import (
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

func (t *table) planEventfd(file int, f descriptor.File) {
	var flags int
	if f.Counter.Semaphore {
		flags = unix.EFD_SEMAPHORE
	}
	fd := t.hold(t.p.Call("make an eventfd", unix.SYS_EVENTFD2, 0, flags|unix.EFD_NONBLOCK).Result(), 0)
	t.p.Call("set an eventfd's count", unix.SYS_WRITE, fd, t.p.Words(f.Counter.Value), 8)
	t.setFlags(fd, f.Flags)
	t.assign(file, fd)
}

func (t *table) planEpoll(file int, f descriptor.File) {
	fd := t.hold(t.p.Call("make an epoll set", unix.SYS_EPOLL_CREATE1, 0).Result(), 0)
	t.setFlags(fd, f.Flags)
	t.assign(file, fd)
}

func watchesStdin(d *descriptor.Descriptor, s *subject) bool {
	stdin := make(map[int]bool)
	for _, fd := range s.FDs {
		stdin[fd.Number] = d.Files[fd.File].Kind == descriptor.Stdio && d.Files[fd.File].Index == 0
	}
	return slices.ContainsFunc(d.Files, func(f descriptor.File) bool {
		return slices.ContainsFunc(f.Watches, func(w descriptor.Watch) bool { return w.Process == s.index && stdin[w.FD] })
	})
}

// planEndedPipe puts a pipe with no writer at fd. It stands in for /dev/null,
// whose end an epoll set would never report.
func (t *table) planEndedPipe(fd int) {
	ends := t.p.Words(0, 0)
	t.p.Call("make a pipe", unix.SYS_PIPE2, ends, 0)
	t.p.Call("replace stdin", unix.SYS_DUP3, stub.Var(ends), fd, 0)
	closeFD(t.p, stub.Var(ends))
	closeFD(t.p, stub.Var(ends+4))
}

// planWatches comes when every descriptor is in place. A file that is ready is
// reported again, even to an edge-triggered watch.
func planWatches(p *stub.Program, d *descriptor.Descriptor, s *subject) {
	done := make(map[int]bool)
	for _, set := range s.FDs {
		if done[set.File] {
			continue
		}
		done[set.File] = true
		for _, w := range d.Files[set.File].Watches {
			if w.Process != s.index {
				continue
			}
			event := encode(struct {
				Events uint32
				Data   uint64
			}{w.Events, w.Data})
			// The child's stdio may be a file, which is never waited for.
			p.Call("watch fd "+strconv.Itoa(w.FD), unix.SYS_EPOLL_CTL, set.Number, unix.EPOLL_CTL_ADD, w.FD, event).Tolerate(unix.EPERM)
		}
	}
}
