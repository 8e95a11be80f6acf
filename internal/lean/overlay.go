package lean

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Overlay covers a writable root with an overlay whose upper layer is a tmpfs
// that ends with it. The calling thread must have a mount namespace of its own.
// It returns that layer, which no path leads to, or nil if it made none.
func Overlay(rootfs string) (upper *os.File, _ error) {
	if err := isolate(rootfs, unix.MS_SLAVE); err != nil {
		return nil, err
	}
	return overlay(rootfs)
}

// overlay stacks the tmpfs and then the overlay on the root's own path, so it
// needs no directory. It does nothing if the root's mount is read-only.
func overlay(rootfs string) (upper *os.File, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("put an overlay on %s (a read-only root needs none): %w", rootfs, err)
		}
	}()
	lower, err := openRoot(rootfs)
	if err != nil {
		return nil, err
	}
	defer unix.Close(lower.fd)
	flags, err := restrictions(lower.fd)
	if err != nil || flags&unix.MS_RDONLY != 0 {
		return nil, err
	}
	beneath, err := mountsBeneath(rootfs)
	if err != nil {
		return nil, err
	}

	scratch, err := mountScratch(lower)
	if err != nil {
		return nil, err
	}
	defer unix.Close(scratch.fd)
	// Without redirect_dir, a directory of the lower layer can't be renamed.
	layers := fmt.Sprintf("lowerdir=%[1]s/%[2]d,upperdir=%[1]s/%[3]d/upper,workdir=%[1]s/%[3]d/work,redirect_dir=on", fdDir, lower.fd, scratch.fd)
	if err := unix.Mount("overlay", rootfs, "overlay", uintptr(flags), layers); err != nil {
		return nil, os.NewSyscallError("mount overlay", err)
	}

	merged, err := openRoot(rootfs)
	if err != nil {
		return nil, err
	}
	defer unix.Close(merged.fd)
	for _, path := range beneath {
		if err := carry(lower, merged, path); err != nil {
			return nil, fmt.Errorf("keep the mount at %s: %w", path, err)
		}
	}
	fd, err := unix.Openat(scratch.fd, "upper", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("open", err)
	}
	return os.NewFile(uintptr(fd), "upper"), nil
}

func openRoot(path string) (root, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return root{fd, path}, os.NewSyscallError("open", err)
}

// mountScratch covers lower with a tmpfs that holds the other layers.
func mountScratch(lower root) (root, error) {
	var st unix.Stat_t
	if err := unix.Fstat(lower.fd, &st); err != nil {
		return root{}, os.NewSyscallError("fstat", err)
	}
	if err := unix.Mount("tmpfs", lower.path, "tmpfs", 0, "mode=700"); err != nil {
		return root{}, os.NewSyscallError("mount tmpfs", err)
	}
	scratch, err := openRoot(lower.path)
	if err != nil {
		return root{}, err
	}
	// An overlay's root has the owner and mode of its upper layer.
	err = errors.Join(
		unix.Mkdirat(scratch.fd, "work", 0o700),
		unix.Mkdirat(scratch.fd, "upper", 0o700),
		unix.Fchownat(scratch.fd, "upper", int(st.Uid), int(st.Gid), 0),
		unix.Fchmodat(scratch.fd, "upper", st.Mode&^unix.S_IFMT, 0),
	)
	if err != nil {
		unix.Close(scratch.fd)
	}
	return scratch, err
}

// mountsBeneath returns the mount points under dir, from dir, parents first.
func mountsBeneath(dir string) ([]string, error) {
	f, err := os.Open("/proc/thread-self/mountinfo")
	if err != nil {
		return nil, err
	}
	defer f.Close()
	mounts, err := mountinfo.GetMountsFromReader(f, func(m *mountinfo.Info) (skip, stop bool) {
		return m.Mountpoint == dir || !within(m.Mountpoint, dir), false
	})
	var paths []string
	for _, m := range mounts {
		paths = append(paths, strings.TrimPrefix(m.Mountpoint, dir))
	}
	slices.Sort(paths)
	return paths, err
}

// carry binds the mount at path in lower, with those beneath it, into merged: an
// overlay shows only one file system. It passes over a mount that another hides,
// or that has come along with its parent.
func carry(lower, merged root, path string) error {
	from, err := lower.openExact(path, unix.O_PATH)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return nil
	}
	if err != nil {
		return err
	}
	defer from.close()
	if top, err := isMountTop(from); err != nil || !top {
		return err
	}
	to, err := merged.openExact(path, unix.O_PATH)
	if err != nil {
		return err
	}
	defer to.close()
	if top, err := isMountTop(to); err != nil || top {
		return err
	}
	return unix.Mount(fdDir+"/"+fdPath(from.fd), fdDir+"/"+fdPath(to.fd), "", unix.MS_BIND|unix.MS_REC, "")
}

func isMountTop(p place) (bool, error) {
	var st unix.Statx_t
	err := unix.Statx(p.fd, "", unix.AT_EMPTY_PATH, 0, &st)
	return st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0, os.NewSyscallError("statx", err)
}
