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
	t.finish(file, fd)
}

func (t *table) planTimerfd(file int, a *descriptor.Alarm) {
	const setTicks = 0x40085400
	p := t.p
	fd := t.hold(p.Call("make a timerfd", unix.SYS_TIMERFD_CREATE, a.Clock, 0).Result(), 0)
	setting := unix.ItimerSpec{Interval: unix.NsecToTimespec(int64(a.Interval)), Value: unix.NsecToTimespec(int64(a.Next))}
	p.Call("start a timerfd", unix.SYS_TIMERFD_SETTIME, fd, a.Flags, encode(setting), 0)
	if a.Ticks > 0 {
		p.Call("set a timerfd's count", unix.SYS_IOCTL, fd, setTicks, p.Words(a.Ticks))
	}
	t.finish(file, fd)
}

func (t *table) planSignalfd(file int, f descriptor.File) {
	t.finish(file, t.hold(t.p.Call("make a signalfd", unix.SYS_SIGNALFD4, -1, t.p.Words(f.Signals), maskSize, 0).Result(), 0))
}

func (t *table) planPidfd(file int, f descriptor.File) {
	p := t.p
	if f.Index != 0 {
		t.finish(file, t.hold(p.Call("make a pidfd of process "+strconv.Itoa(f.Index), unix.SYS_PIDFD_OPEN, f.Index, f.Flags&unix.PIDFD_THREAD).Result(), 0))
		return
	}
	// Its process has gone, so one must come and go in its place.
	const size = 64 // of struct clone_args
	fresh := p.Words(0)
	args := p.Words(unix.CLONE_VM|unix.CLONE_VFORK|unix.CLONE_PIDFD, fresh, 0, 0, 0, 0, 0, 0)
	p.Thread("start a process for a pidfd", args, size, func() { p.Call("exit", unix.SYS_EXIT, 0) })
	p.Call("reap a process", unix.SYS_WAITID, unix.P_PIDFD, stub.Var(fresh), 0, unix.WEXITED|unix.WALL, 0)
	t.finish(file, t.hold(stub.Var(fresh), 0))
}

func (t *table) planEpoll(file int) {
	fd := t.hold(t.p.Call("make an epoll set", unix.SYS_EPOLL_CREATE1, 0).Result(), 0)
	t.finish(file, fd)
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
		watches := d.Files[set.File].Watches
		if done[set.File] || len(watches) == 0 {
			continue
		}
		done[set.File] = true
		add := func(spent bool) (added int) {
			for _, w := range watches {
				if w.Process == s.index && isSpent(w) == spent {
					planWatch(p, set.Number, w)
					added++
				}
			}
			return added
		}
		// No call adds a spent watch: it would report an error or a hang-up. So let
		// it do that now, unless another stub is adding live ones to the set.
		if n := add(true); n > 0 && !slices.ContainsFunc(watches, func(w descriptor.Watch) bool { return w.Process != s.index }) {
			const eventSize = 12
			p.Call("spend one-shot watches", unix.SYS_EPOLL_WAIT, set.Number, make([]byte, n*eventSize), n, 0)
		}
		add(false)
	}
}

// isSpent reports whether a one-shot watch has fired, and waits to be armed again.
func isSpent(w descriptor.Watch) bool { return w.Events&unix.EPOLLERR == 0 }

func planWatch(p *stub.Program, set int, w descriptor.Watch) {
	event := encode(struct {
		Events uint32
		Data   uint64
	}{w.Events, w.Data})
	// The child's stdio may be a file, which is never waited for.
	p.Call("watch fd "+strconv.Itoa(w.FD), unix.SYS_EPOLL_CTL, set, unix.EPOLL_CTL_ADD, w.FD, event).Tolerate(unix.EPERM)
}
