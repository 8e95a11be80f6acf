package resume

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// planLocks comes after the stub has closed its last copy of any file, which
// would release the process's locks on it.
func planLocks(p *stub.Program, d *descriptor.Descriptor, fds []descriptor.FD) {
	for _, fd := range fds {
		for _, l := range fd.Locks {
			name := cmp.Or(d.Files[fd.File].Path, fmt.Sprint("fd ", fd.Number))
			what := "lock " + name + " (a child can't share a locked file with its parent or a sibling)"
			operation, access := unix.LOCK_SH, uint64(unix.F_RDLCK)
			if l.Exclusive {
				operation, access = unix.LOCK_EX, unix.F_WRLCK
			}
			record := p.Words(access, uint64(l.Start), uint64(l.Length), 0)
			switch l.Kind {
			case descriptor.Flock:
				p.Call(what, unix.SYS_FLOCK, fd.Number, operation|unix.LOCK_NB)
			case descriptor.ProcessLock:
				p.Call(what, unix.SYS_FCNTL, fd.Number, unix.F_SETLK, record)
			default:
				p.Call(what, unix.SYS_FCNTL, fd.Number, unix.F_OFD_SETLK, record)
			}
		}
	}
}
