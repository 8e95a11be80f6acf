package lean

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	securejoin "github.com/cyphar/filepath-securejoin"
	"golang.org/x/sys/unix"
)

// root is a container's root directory, whose contents are hostile and may
// change as we look. Symbolic links are read as the container would read them,
// to give a path that has none, and the kernel follows none when it opens that.
// So a race can make a step fail, but can't lead it elsewhere.
type root struct {
	fd   int
	path string // where the thread sees it
}

// place is an open file in a root.
type place struct {
	fd   int
	path string // from the root, with no symbolic link
}

func (p place) close() { unix.Close(p.fd) }

// openExact opens a clean path that has no symbolic link.
func (r root) openExact(path string, flags int) (place, error) {
	fd, err := unix.Openat2(r.fd, path, &unix.OpenHow{
		Flags:   uint64(flags | unix.O_CLOEXEC),
		Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return place{fd: -1, path: path}, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return place{fd, path}, nil
}

// open finds a path. If that doesn't exist, the place says where it would be.
func (r root) open(path string) (place, error) {
	p, err := r.openExact(clean(path), unix.O_PATH)
	if !errors.Is(err, unix.ELOOP) {
		return p, err
	}
	resolved, err := securejoin.SecureJoin(r.path, p.path)
	if err != nil {
		return p, err
	}
	return r.openExact(clean(strings.TrimPrefix(resolved, r.path)), unix.O_PATH)
}

// create makes what open didn't find, and its parents, and opens it. kind is
// S_IFDIR or S_IFREG.
func (r root) create(path string, kind uint32) (place, error) {
	parent, err := r.openExact(filepath.Dir(path), unix.O_PATH)
	if errors.Is(err, unix.ENOENT) {
		parent, err = r.create(parent.path, unix.S_IFDIR)
	}
	if err != nil {
		return parent, err
	}
	defer parent.close()
	if kind == unix.S_IFDIR {
		err = unix.Mkdirat(parent.fd, filepath.Base(path), 0o755)
	} else {
		err = unix.Mknodat(parent.fd, filepath.Base(path), kind|0o644, 0)
	}
	// Children that share a root race to make its mount points.
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return place{fd: -1}, &os.PathError{Op: "create", Path: path, Err: err}
	}
	return r.openExact(path, unix.O_PATH)
}

// ensure opens a path, which it makes if need be.
func (r root) ensure(path string, kind uint32) (place, error) {
	p, err := r.open(path)
	if errors.Is(err, unix.ENOENT) {
		return r.create(p.path, kind)
	}
	return p, err
}

// symlink makes a symbolic link in a directory, unless something is there.
func (p place) symlink(target, name string) error {
	if err := unix.Symlinkat(target, p.fd, name); err != nil && !errors.Is(err, unix.EEXIST) {
		return &os.PathError{Op: "symlink", Path: filepath.Join(p.path, name), Err: err}
	}
	return nil
}
