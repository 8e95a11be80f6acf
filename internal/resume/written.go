package resume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"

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
	return o[o.mountOf(name)]
}

// mountOf returns the point of the mount that a path lies on.
func (o ownFiles) mountOf(name string) string {
	for ; ; name = path.Dir(name) {
		if _, point := o[name]; point || name == "/" {
			return name
		}
	}
}

// change is a written file, and what the child has in its place.
type change struct {
	*descriptor.Written
	// obsolete is what must go first: the deepest path first, and with a final
	// slash if it is a directory.
	obsolete []string
	// keep is set for a directory that the child has already.
	keep bool
	// lazy is set for a file that begins as a placeholder.
	lazy bool
}

// restoreWritten gives the child the files that its parent had written. For each
// of the mapped files among them, it returns whether the contents are there now.
func restoreWritten(ctx context.Context, r Request, root int, caps [2]unix.CapUserData) (map[string]bool, error) {
	if len(r.Descriptor.Written) == 0 {
		return nil, nil
	}
	own, err := findOwnFiles(r)
	if err != nil {
		return nil, err
	}
	changes, err := findChanges(r.Descriptor.Written, root, own)
	if err != nil {
		return nil, err
	}
	chooseLazy(r, changes, own)
	var needed span.Set
	for _, c := range changes {
		if !c.lazy {
			needed.Add(c.Data...)
		}
	}
	if err := r.Memory.FillAll(ctx, needed); err != nil {
		return nil, fmt.Errorf("fetch the parent's files: %w", err)
	}

	p := r.Stub.Program()
	store := p.Pass(r.Memory.Store().File())
	asBundle(p, r.Policy, caps, func() { planWritten(p, changes, store) })
	closeFD(p, store)
	if _, err = r.Stub.Run(ctx, p); err == nil {
		err = addPlaceholders(r, root, changes, own)
	}
	if err != nil {
		return nil, fmt.Errorf("give it the files that its parent wrote: %w", err)
	}
	return mappedAmong(changes), nil
}

func findChanges(written []descriptor.Written, root int, own ownFiles) ([]change, error) {
	var changes []change
	fresh := make(map[string]bool) // directories that will be empty
	for i, w := range written {
		if !own.has(w.Path) && (!w.Top || !own[w.Path]) {
			continue
		}
		c := change{Written: &written[i]}
		if w.Top || !fresh[path.Dir(w.Path)] {
			if err := c.compare(root, own); err != nil {
				return nil, err
			}
		}
		fresh[w.Path] = !c.keep
		changes = append(changes, c)
	}
	return changes, nil
}

// compare looks at what the child has at the path.
func (c *change) compare(root int, own ownFiles) error {
	var list func(name string, top bool) error
	list = func(name string, top bool) error {
		fd, st, err := procfs.LookupLink(root, name)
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
		entries, err := os.ReadDir(procfs.Self.FD(fd))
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

// cursor keeps the directory of the last change open in the stub.
type cursor struct {
	p    *stub.Program
	path string
	dir  stub.Var
}

// at returns the directory that holds name, and its last element.
func (c *cursor) at(name string) (dir stub.Var, base string) {
	if parent := path.Dir(path.Clean(name)); parent != c.path {
		c.close()
		// No symbolic link leads a change anywhere else, as onto a volume.
		c.path, c.dir = parent, open(c.p, parent, unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS).Result()
	}
	return c.dir, path.Base(name)
}

func (c *cursor) close() {
	if c.path != "" {
		closeFD(c.p, c.dir)
	}
}

func planWritten(p *stub.Program, changes []change, store stub.Var) {
	in := &cursor{p: p}
	defer in.close()
	for _, c := range changes {
		for _, name := range c.obsolete {
			if dir, base := in.at(name); name[len(name)-1] == '/' { // It stays if it has a mount point in it.
				p.Call("remove "+name, unix.SYS_UNLINKAT, dir, base, unix.AT_REMOVEDIR).Tolerate(unix.ENOTEMPTY, unix.ENOENT)
			} else {
				p.Call("remove "+name, unix.SYS_UNLINKAT, dir, base, 0).Tolerate(unix.ENOENT)
			}
		}
		if c.Mode != 0 && !c.keep {
			planCreate(p, c, in, store)
		}
	}

	// A directory gets its mode, its time and its default ACL after all that is in it.
	for _, c := range slices.Backward(changes) {
		if c.Mode != 0 && !c.isHardLink() {
			planAttributes(p, c)
			planStatus(p, c, in)
		}
	}
}

func (c *change) isHardLink() bool { return c.Type() == unix.S_IFREG && c.Target != "" }

func planCreate(p *stub.Program, c change, in *cursor, store stub.Var) {
	what := "create " + c.Path
	switch dir, base := in.at(c.Path); {
	case c.Type() == unix.S_IFDIR:
		p.Call(what, unix.SYS_MKDIRAT, dir, base, 0o700)
	case c.Type() == unix.S_IFLNK:
		p.Call(what, unix.SYS_SYMLINKAT, c.Target, dir, base)
	case c.Type() == unix.S_IFIFO:
		p.Call(what, unix.SYS_MKNODAT, dir, base, unix.S_IFIFO|0o600, 0)
	case c.isHardLink():
		p.Call(what, unix.SYS_LINKAT, unix.AT_FDCWD, c.Target, dir, base, 0)
	default:
		file := p.Call(what, unix.SYS_OPENAT, dir, base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600).Result()
		var end uint64
		if !c.lazy {
			end = planData(p, c.Written, file, store)
		}
		if end != c.Size {
			p.Call("write "+c.Path, unix.SYS_FTRUNCATE, file, c.Size)
		}
		closeFD(p, file)
	}
}

// planData writes all but the holes, and returns where that ends.
func planData(p *stub.Program, w *descriptor.Written, file, store stub.Var) (end uint64) {
	for _, batch := range w.Data.Batches(maxTransfer) {
		for _, run := range batch {
			start, size := run.Start-w.Offset, min(run.End, w.Offset+w.Size)-run.Start
			if start != end {
				p.Call("write "+w.Path, unix.SYS_LSEEK, file, start, unix.SEEK_SET)
			}
			p.Call("write "+w.Path+noRoom, unix.SYS_SENDFILE, file, store, p.Words(run.Start), size).Want(size)
			end = start + size
		}
	}
	return end
}

const noRoom = " (is there room for it?)"

// planAttributes comes while a new file is still the bundle's user's own. It must
// take them all: without its ACL, its mode would give its group the rights of
// everybody named there.
func planAttributes(p *stub.Program, c change) {
	if len(c.Attributes) == 0 {
		return
	}
	var tolerated []unix.Errno
	if c.keep {
		tolerated = []unix.Errno{unix.EPERM, unix.EACCES}
	}
	opening := open(p, c.Path, unix.O_RDONLY|unix.O_NONBLOCK, unix.RESOLVE_NO_SYMLINKS).Tolerate(tolerated...)
	opening.Then(func() {
		// An ACL may take away the right to set the others.
		for _, acl := range []bool{false, true} {
			for _, a := range c.Attributes {
				if a.IsACL() == acl {
					what := "set " + a.Name + " on " + c.Path + " (does its file system take such attributes?)"
					p.Call(what, unix.SYS_FSETXATTR, opening.Result(), a.Name, a.Value, len(a.Value), 0).Tolerate(tolerated...)
				}
			}
		}
		closeFD(p, opening.Result())
	})
}

// planStatus leaves as it is what the bundle may not change.
func planStatus(p *stub.Program, c change, in *cursor) {
	const setID = unix.S_ISUID | unix.S_ISGID
	tolerated := []unix.Errno{unix.EPERM, unix.EINVAL, unix.EROFS}
	dir, base := in.at(c.Path)
	t := unix.NsecToTimespec(c.Modified)
	times := p.Words(0, unix.UTIME_OMIT, uint64(t.Sec), uint64(t.Nsec))
	p.Call("set the time of "+c.Path, unix.SYS_UTIMENSAT, dir, base, times, unix.AT_SYMLINK_NOFOLLOW).Tolerate(tolerated...)
	if c.Type() != unix.S_IFLNK {
		p.Call("set the mode of "+c.Path, unix.SYS_FCHMODAT, dir, base, c.Mode&0o7777&^setID).Tolerate(tolerated...)
	}
	p.Call("set the owner of "+c.Path, unix.SYS_FCHOWNAT, dir, base, c.UID, c.GID, unix.AT_SYMLINK_NOFOLLOW).Tolerate(tolerated...).Then(func() {
		if c.Mode&setID != 0 && c.Type() != unix.S_IFLNK { // Never for another owner than its own.
			p.Call("set the mode of "+c.Path, unix.SYS_FCHMODAT, dir, base, c.Mode&0o7777).Tolerate(tolerated...)
		}
	})
}
