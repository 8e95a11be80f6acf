package procfs

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Root returns an O_PATH descriptor of the process's root directory.
func (d Dir) Root() (int, error) {
	return unix.Open(d.Path("root"), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
}

// Lookup is the function of that name, in the process's root.
func (d Dir) Lookup(path string, resolve uint64) (int, unix.Stat_t, error) {
	root, err := d.Root()
	if err != nil {
		return -1, unix.Stat_t{}, err
	}
	defer unix.Close(root)
	return Lookup(root, path, resolve)
}

// Lookup finds a path inside root, and never leaves it. The descriptor is an O_PATH
// one, so that no device is opened. resolve has further flags of openat2(2).
func Lookup(root int, path string, resolve uint64) (int, unix.Stat_t, error) {
	return lookup(root, path, 0, resolve)
}

// LookupLink is Lookup with no symbolic link on the way, but for the path itself.
func LookupLink(root int, path string) (int, unix.Stat_t, error) {
	return lookup(root, path, unix.O_NOFOLLOW, unix.RESOLVE_NO_SYMLINKS)
}

func lookup(root int, path string, flags, resolve uint64) (fd int, st unix.Stat_t, err error) {
	how := unix.OpenHow{Flags: flags | unix.O_PATH | unix.O_CLOEXEC, Resolve: resolve | unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS}
	// EAGAIN means that a mount or a rename, anywhere, raced with a "..".
	for range 128 {
		if fd, err = unix.Openat2(root, path, &how); !errors.Is(err, unix.EAGAIN) {
			break
		}
	}
	if err != nil {
		return -1, st, err
	}
	if err := unix.Fstat(fd, &st); err != nil {
		unix.Close(fd)
		return -1, st, err
	}
	return fd, st, nil
}
