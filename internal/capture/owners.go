package capture

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// describeOwner returns nil for a file that signals nobody.
func (t *fileTable) describeOwner(f *openFile, isStdio bool) (*descriptor.Owner, error) {
	o := descriptor.Owner{Async: f.flags&unix.O_ASYNC != 0}
	if kind := f.stat.Mode & unix.S_IFMT; f.flags&unix.O_PATH != 0 || kind == unix.S_IFREG || isStdio && !o.Async {
		return nil, nil
	}
	fd, err := t.borrowFile(f)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	var owner [2]int32
	if _, _, errno := unix.Syscall(unix.SYS_FCNTL, uintptr(fd), unix.F_GETOWN_EX, uintptr(unsafe.Pointer(&owner))); errno != 0 {
		return nil, fmt.Errorf("read the owner of fd %d: %w", f.fd, errno)
	}
	if o.Signal, err = unix.FcntlInt(uintptr(fd), unix.F_GETSIG, 0); err != nil || owner[1] == 0 && o == (descriptor.Owner{}) {
		return nil, err
	}

	outer := int(owner[1])
	switch o.Kind = owner[0]; {
	case outer == 0:
		return &o, nil
	case f.stat.Mode&unix.S_IFMT == unix.S_IFDIR: // The owner is its only trace.
		return nil, t.refuseFile(f, "a dnotify watch on "+f.link)
	case o.Kind == descriptor.OwnerProcess:
		o.ID = int32(t.job.tree.processID(outer))
	case o.Kind == descriptor.OwnerGroup:
		o.ID = int32(t.job.tree.groupID(outer))
	default:
		o.ID = int32(t.threadID(outer))
	}
	if o.ID == 0 {
		return nil, t.refuseFile(f, f.link+", which signals a process that is not forked or another's thread,")
	}
	return &o, nil
}
