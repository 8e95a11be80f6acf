package resume

import (
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// planOwners comes when the threads exist and have their ids: a file may signal
// whom the user who gave it its owner may.
func planOwners(p *stub.Program, fds []descriptor.FD) {
	const fioasync = 0x5452
	for _, fd := range fds {
		o := fd.Owner
		if o == nil {
			continue
		}
		what := "make fd " + strconv.Itoa(fd.Number) + " send signals"
		if o.Async { // The child's stdio may be a file, which sends none.
			p.Call(what, unix.SYS_IOCTL, fd.Number, fioasync, p.Words(1)).Tolerate(unix.ENOTTY)
		}
		p.Call(what, unix.SYS_FCNTL, fd.Number, unix.F_SETOWN_EX, encode([2]int32{o.Kind, o.ID}))
		p.Call(what, unix.SYS_FCNTL, fd.Number, unix.F_SETSIG, o.Signal)
	}
}
