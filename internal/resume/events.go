package resume

import (
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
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

// planWatches comes when every descriptor is in place. A file that is ready is
// reported again, even to an edge-triggered watch.
func (t *table) planWatches(d *descriptor.Descriptor) {
	for i, f := range d.Files {
		if len(t.numbers[i]) == 0 {
			continue
		}
		for _, w := range f.Watches {
			event := encode(struct {
				Events uint32
				Data   uint64
			}{w.Events, w.Data})
			// The child's stdio may be a file, which is never waited for.
			t.p.Call("watch fd "+strconv.Itoa(w.FD), unix.SYS_EPOLL_CTL, t.numbers[i][0].Number, unix.EPOLL_CTL_ADD, w.FD, event).Tolerate(unix.EPERM)
		}
	}
}
