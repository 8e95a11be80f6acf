package resume

import (
	"errors"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// CanBeSpare reports whether a child that is made long before its start, and gets its
// stdio only then, is the same as any other, and unseen until then. Its network
// and IPC namespaces must be its own.
func CanBeSpare(d *descriptor.Descriptor, policy *confine.Policy) bool {
	for _, f := range d.Files {
		switch f.Kind {
		case descriptor.Stdio, descriptor.Epoll, descriptor.Eventfd, descriptor.Signalfd, descriptor.Pidfd,
			descriptor.NamelessFile, descriptor.POSIXQueueFile, descriptor.Master, descriptor.Slave:
		case descriptor.Named:
			if f.Type == unix.S_IFIFO || f.Offset != 0 && f.Type == unix.S_IFDIR {
				return false
			}
		case descriptor.PipeEnd:
			if d.Pipes[f.Index].Path != "" {
				return false
			}
		case descriptor.SocketFile: // A path may lead to a volume.
			if s := &d.Sockets[f.Index]; s.File() != "" || s.Domain == unix.AF_UNIX && len(s.Remote) > 0 {
				return false
			}
		default: // A timerfd would run meanwhile, and inotify would gather events.
			return false
		}
	}
	stdio := make([]map[int]bool, len(d.Processes))
	for i := range d.Processes {
		stdio[i] = make(map[int]bool)
		for _, fd := range d.Processes[i].FDs {
			isStdio := d.Files[fd.File].Kind == descriptor.Stdio
			if stdio[i][fd.Number] = isStdio; len(fd.Locks) > 0 || isStdio && fd.Owner != nil {
				return false
			}
		}
		if !canReceiveStdio(d, &d.Processes[i], policy.Filter) {
			return false
		}
	}
	return !policy.AppArmor && !slices.ContainsFunc(d.Files, func(f descriptor.File) bool {
		return slices.ContainsFunc(f.Watches, func(w descriptor.Watch) bool { return stdio[w.Process][w.FD] })
	})
}

// canReceiveStdio reports whether planLateStdio can work in a stub that is confined.
func canReceiveStdio(d *descriptor.Descriptor, process *descriptor.Process, profile *confine.Filter) bool {
	for _, fd := range process.FDs {
		if f := &d.Files[fd.File]; f.Kind == descriptor.Stdio {
			number := uint64(fd.Number)
			if !profile.Allows(unix.SYS_DUP3, stub.ControlFD, number, uint64(dupFlags(fd))) ||
				f.Flags&unix.O_NONBLOCK != 0 && !profile.Allows(unix.SYS_IOCTL, number, fionbio, confine.AnyPointer) {
				return false
			}
		}
	}
	return profile.Allows(unix.SYS_RECVMSG, stub.ControlFD, confine.AnyPointer, 0)
}

// checkRoomForStdio looks whether the limit on descriptors, which is in force by then,
// lets each process take its stdio and put it in place.
func checkRoomForStdio(d *descriptor.Descriptor, bundles unix.Rlimit) error {
	const more = 4 // with the control socket
	for i := range d.Processes {
		limit, fds := bundles.Cur, d.Processes[i].FDs
		for _, l := range d.Processes[i].Limits {
			if l.Resource == unix.RLIMIT_NOFILE {
				limit = min(limit, l.Soft)
			}
		}
		beyond := func(fd descriptor.FD) bool {
			return d.Files[fd.File].Kind == descriptor.Stdio && uint64(fd.Number) >= limit
		}
		if uint64(len(fds)+more) > limit || slices.ContainsFunc(fds, beyond) {
			return errors.New("RLIMIT_NOFILE leaves a spare no room for its stdio")
		}
	}
	return nil
}

// planLateStdio is a spare's Pause. Its Release brings the stdio, which replaces the
// /dev/null that it was built with.
func planLateStdio(p *stub.Program, d *descriptor.Descriptor, fds []descriptor.FD) {
	stdio := p.PauseForFiles(3)
	for _, fd := range fds {
		if f := &d.Files[fd.File]; f.Kind == descriptor.Stdio {
			p.Call("restore fd "+strconv.Itoa(fd.Number), unix.SYS_DUP3, stdio[f.Index], fd.Number, dupFlags(fd))
			if f.Flags&unix.O_NONBLOCK != 0 {
				p.Call("make stdio non-blocking", unix.SYS_IOCTL, fd.Number, fionbio, p.Words(1))
			}
		}
	}
	for _, fd := range stdio {
		closeFD(p, fd)
	}
}

// planPopulate maps the pages of a spare's first files, which are its program's. After
// a fork, as after a cold start, each of them would cost a fault.
func planPopulate(p *stub.Program, mappings []descriptor.Mapping, sameFile []bool) {
	room := uint64(16 << 20)
	for _, m := range mappings {
		if m.Kind == descriptor.CleanFile && sameFile[m.File] && !m.SeesWrites && m.Prot&unix.PROT_READ != 0 && m.Len() <= room {
			room -= m.Len()
			p.Call("map a file's pages", unix.SYS_MADVISE, m.Start, m.Len(), unix.MADV_POPULATE_READ).Tolerate(unix.EINVAL, unix.EFAULT, unix.ENOMEM)
		}
	}
}

// Paths returns the files that Resume looks for in a child's root: those that it
// opens, and those whose contents it compares with the seed's.
func Paths(d *descriptor.Descriptor) (opened, compared []string) {
	for _, f := range d.Files {
		if f.Kind == descriptor.Named {
			opened = append(opened, f.Path)
		}
	}
	for i := range d.Processes {
		opened = append(opened, d.Processes[i].Cwd)
	}
	for _, f := range d.MappedFiles {
		if f.Path != "" {
			compared = append(compared, f.Path)
		}
	}
	return opened, compared
}
