package resume

import (
	"path"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// planNameless makes each nameless file at its number, and opens its files.
func (t *table) planNameless(numbers []int, store int) {
	p := t.p
	files := t.filesOf(descriptor.NamelessFile, len(t.d.Nameless))
	for i, n := range t.d.Nameless {
		fd, name := numbers[i], path.Join(n.Dir, n.Name)
		place := func(fresh stub.Var) { p.Call("keep "+name+tooHigh, unix.SYS_DUP3, t.hold(fresh, 0), fd, 0) }
		memfdName := n.Name[:min(len(n.Name), 249)]
		place(p.Call("make "+name, unix.SYS_MEMFD_CREATE, memfdName, unix.MFD_ALLOW_SEALING).Result())
		if n.Dir != "" { // A deleted file goes where it was, if it can.
			how := p.Words(unix.O_TMPFILE|unix.O_RDWR, 0o600, unix.RESOLVE_NO_SYMLINKS)
			again := p.Call("make "+name, unix.SYS_OPENAT2, unix.AT_FDCWD, n.Dir, how, unix.SizeofOpenHow)
			again.Tolerate(unix.EOPNOTSUPP, unix.ENOENT, unix.ENOTDIR, unix.ELOOP, unix.EACCES, unix.EPERM, unix.EROFS).Then(func() { place(again.Result()) })
		}

		p.Call("size "+name, unix.SYS_FTRUNCATE, fd, n.Size)
		for _, batch := range n.Data.Batches(maxTransfer) {
			for _, run := range batch {
				size := min(run.End, n.Offset+n.Size) - run.Start
				p.Call("write "+name, unix.SYS_LSEEK, fd, run.Start-n.Offset, unix.SEEK_SET)
				p.Call("write "+name+" (is there room for it?)", unix.SYS_SENDFILE, fd, store, p.Words(run.Start), size).Want(size)
			}
		}
		for _, file := range files[i] {
			f := &t.d.Files[file]
			own := t.hold(reopen(p, name, fd, f.Flags&(unix.O_ACCMODE|unix.O_PATH|unix.O_SYNC|unix.O_DSYNC)), 0)
			if f.Flags&unix.O_PATH == 0 {
				t.setFlags(own, f.Flags&^unix.O_DIRECT)
				p.Call("seek in "+name, unix.SYS_LSEEK, own, f.Offset, unix.SEEK_SET)
			}
			t.assign(file, own)
		}

		p.Call("set the mode of "+name, unix.SYS_FCHMOD, fd, n.Mode&0o777)
		p.Call("set the owner of "+name, unix.SYS_FCHOWN, fd, n.UID, n.GID).Tolerate(unix.EPERM, unix.EINVAL)
		if n.Dir == "" {
			p.Call("seal "+name, unix.SYS_FCNTL, fd, unix.F_ADD_SEALS, n.Seals)
		}
	}
}

// reopen makes a new open file of one that the stub has made.
func reopen(p *stub.Program, name string, fd, flags int) stub.Var {
	return p.Call("open "+name+" again through /proc", unix.SYS_OPENAT, unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(fd), flags).Result()
}

func mapNameless(p *stub.Program, m descriptor.Mapping, name string, fd int) {
	switch {
	case m.Unshared:
		mmap(p, name, m, m.Prot, unix.MAP_PRIVATE, fd)
	case m.SeesWrites:
		readOnly := reopen(p, name, fd, unix.O_RDONLY)
		mmap(p, name, m, m.Prot, unix.MAP_SHARED, readOnly)
		closeFD(p, readOnly)
	default:
		mmap(p, name, m, m.Prot, unix.MAP_SHARED, fd)
	}
}
