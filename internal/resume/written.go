package resume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// ownFiles tells, by mount point, the parts of a child's tree that it may be
// given files in: its own overlay and tmpfs mounts. Others may be using a volume,
// or a root that is a plain directory.
type ownFiles map[string]bool

func findOwnFiles(r Request) (ownFiles, error) {
	process := procfs.Process(r.Stub.Pid)
	mounts, mountsErr := process.Mounts()
	root, rootErr := process.RootID()
	own := make(ownFiles)
	for _, m := range mounts {
		// On an ancestor's own overlay the files are there, and may be newer.
		overlay := m.Point == "/" && m.Upper != "" && !slices.Contains(r.Descriptor.Overlays, root)
		own[m.Point] = !m.ReadOnly && (overlay || m.Type == "tmpfs" && slices.Contains(r.Policy.Tmpfs, m.Point))
	}
	return own, errors.Join(mountsErr, rootErr)
}

// has reports whether a path lies on such a mount, and is no mount point itself.
func (o ownFiles) has(name string) bool {
	if _, point := o[name]; point {
		return false
	}
	for ; ; name = path.Dir(name) {
		if own, point := o[name]; point || name == "/" {
			return own
		}
	}
}

// change is a written file, and what the child has in its place.
type change struct {
	descriptor.Written
	// obsolete is what must go first: the deepest path first, and with a final
	// slash if it is a directory.
	obsolete []string
	// keep is set for a directory that the child has already.
	keep bool
}

// restoreWritten gives the child the files that its parent had written.
func restoreWritten(ctx context.Context, r Request, root int, caps [2]unix.CapUserData) error {
	if len(r.Descriptor.Written) == 0 {
		return nil
	}
	own, err := findOwnFiles(r)
	if err != nil {
		return err
	}
	var changes []change
	var needed span.Set
	fresh := make(map[string]bool) // directories that will be empty
	for _, w := range r.Descriptor.Written {
		if !own.has(w.Path) {
			continue
		}
		c := change{Written: w}
		if !fresh[path.Dir(w.Path)] {
			if err := c.compare(root, own); err != nil {
				return err
			}
		}
		fresh[w.Path] = !c.keep
		changes = append(changes, c)
		needed.Add(w.Data...)
	}
	if err := r.Memory.FillAll(ctx, needed); err != nil {
		return fmt.Errorf("fetch the parent's files: %w", err)
	}

	p := r.Stub.Program()
	store := p.Pass(r.Memory.Store().File())
	asBundle(p, r.Policy, caps, func() { planWritten(p, changes, store) })
	closeFD(p, store)
	if _, err := r.Stub.Run(ctx, p); err != nil {
		return fmt.Errorf("give it the files that its parent wrote: %w", err)
	}
	return nil
}

// compare looks at what the child has at the path.
func (c *change) compare(root int, own ownFiles) error {
	var list func(name string, top bool) error
	list = func(name string, top bool) error {
		fd, st, err := lookupLink(root, name)
		if errors.Is(err, unix.ENOENT) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("look at %s in the child's root: %w", name, err)
		}
		defer unix.Close(fd)
		if st.Mode&unix.S_IFMT != unix.S_IFDIR {
			c.obsolete = append(c.obsolete, name)
			return nil
		}
		if top {
			if c.keep = c.Type() == unix.S_IFDIR; c.keep && !c.Opaque {
				return nil
			}
		}
		entries, err := os.ReadDir("/proc/self/fd/" + strconv.Itoa(fd))
		for _, entry := range entries {
			if inner := path.Join(name, entry.Name()); err == nil && own.has(inner) {
				err = list(inner, false)
			}
		}
		if !top || !c.keep {
			c.obsolete = append(c.obsolete, name+"/")
		}
		return err
	}
	return list(c.Path, true)
}

func planWritten(p *stub.Program, changes []change, store stub.Var) {
	// No symbolic link leads a change anywhere else, as onto a volume.
	in := func(name string, body func(dir stub.Var, base string)) {
		dir := open(p, path.Dir(path.Clean(name)), unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS).Result()
		body(dir, path.Base(name))
		closeFD(p, dir)
	}
	for _, c := range changes {
		for _, name := range c.obsolete {
			in(name, func(dir stub.Var, base string) {
				if name[len(name)-1] == '/' { // It stays if it has a mount point in it.
					p.Call("remove "+name, unix.SYS_UNLINKAT, dir, base, unix.AT_REMOVEDIR).Tolerate(unix.ENOTEMPTY, unix.ENOENT)
				} else {
					p.Call("remove "+name, unix.SYS_UNLINKAT, dir, base, 0).Tolerate(unix.ENOENT)
				}
			})
		}
		if c.Mode != 0 && !c.keep {
			in(c.Path, func(dir stub.Var, base string) { planCreate(p, &c.Written, dir, base, store) })
		}
	}

	// A directory gets its mode and its time after all that is in it.
	for _, c := range slices.Backward(changes) {
		if c.Mode == 0 {
			continue
		}
		in(c.Path, func(dir stub.Var, base string) {
			// What the bundle may not change stays as it is.
			tolerated := []unix.Errno{unix.EPERM, unix.EINVAL, unix.EROFS}
			t := unix.NsecToTimespec(c.Modified)
			times := p.Words(0, unix.UTIME_OMIT, uint64(t.Sec), uint64(t.Nsec))
			p.Call("set the time of "+c.Path, unix.SYS_UTIMENSAT, dir, base, times, unix.AT_SYMLINK_NOFOLLOW).Tolerate(tolerated...)
			const setID = unix.S_ISUID | unix.S_ISGID
			if c.Type() != unix.S_IFLNK {
				p.Call("set the mode of "+c.Path, unix.SYS_FCHMODAT, dir, base, c.Mode&0o7777&^setID).Tolerate(tolerated...)
			}
			p.Call("set the owner of "+c.Path, unix.SYS_FCHOWNAT, dir, base, c.UID, c.GID, unix.AT_SYMLINK_NOFOLLOW).Tolerate(tolerated...).Then(func() {
				if c.Mode&setID != 0 && c.Type() != unix.S_IFLNK { // Never for another owner than its own.
					p.Call("set the mode of "+c.Path, unix.SYS_FCHMODAT, dir, base, c.Mode&0o7777).Tolerate(tolerated...)
				}
			})
		})
	}
}

func planCreate(p *stub.Program, w *descriptor.Written, dir stub.Var, base string, store stub.Var) {
	what := "create " + w.Path
	switch {
	case w.Type() == unix.S_IFDIR:
		p.Call(what, unix.SYS_MKDIRAT, dir, base, 0o700)
	case w.Type() == unix.S_IFLNK:
		p.Call(what, unix.SYS_SYMLINKAT, w.Target, dir, base)
	case w.Type() == unix.S_IFIFO:
		p.Call(what, unix.SYS_MKNODAT, dir, base, unix.S_IFIFO|0o600, 0)
	case w.Target != "":
		p.Call(what, unix.SYS_LINKAT, unix.AT_FDCWD, w.Target, dir, base, 0)
	default:
		const maxWrite = 1 << 30
		file := p.Call(what, unix.SYS_OPENAT, dir, base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600).Result()
		for _, batch := range w.Data.Batches(maxWrite) {
			for _, run := range batch {
				size := min(run.End, w.Offset+w.Size) - run.Start
				p.Call("write "+w.Path, unix.SYS_LSEEK, file, run.Start-w.Offset, unix.SEEK_SET)
				p.Call("write "+w.Path+" (is there room for it?)", unix.SYS_SENDFILE, file, store, p.Words(run.Start), size).Want(size)
			}
		}
		p.Call("write "+w.Path, unix.SYS_FTRUNCATE, file, w.Size)
		closeFD(p, file)
	}
}

// staleSockets finds the sockets' files that a child may replace: those on a
// mount of its own. Anywhere else, the parent may be listening there.
func staleSockets(r Request, root int) (map[string]bool, error) {
	stale := make(map[string]bool)
	for _, s := range r.Descriptor.Sockets {
		name := s.File()
		if name == "" {
			continue
		}
		fd, st, err := lookupLink(root, name)
		if err != nil {
			continue
		}
		unix.Close(fd)
		own, err := findOwnFiles(r)
		if err != nil {
			return nil, err
		}
		stale[name] = st.Mode&unix.S_IFMT == unix.S_IFSOCK && own.has(name)
	}
	return stale, nil
}
