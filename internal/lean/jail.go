package lean

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// stNoSymFollow is ST_NOSYMFOLLOW, which unlike the others isn't its MS_ flag.
const stNoSymFollow = 0x2000

// pivot makes the root that of the thread and of the stub, and detaches all of
// the machine's mounts.
func (b *builder) pivot() error {
	// The stub finds its cgroup through those mounts.
	if err := b.enroll()(); err != nil {
		return err
	}
	old, err := b.open("/", unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	if err := unix.PivotRoot(fdPath(b.root.fd), fdPath(b.root.fd)); err != nil {
		return fmt.Errorf("error jailing process inside rootfs: pivot_root: %w", err)
	}
	b.root.path = "/"
	// The unmounts must not propagate to the machine.
	if err := unix.Mount("", fdPath(old), "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
		return fmt.Errorf("isolate the old root: %w", err)
	}
	if err := unix.Unmount(fdPath(old), unix.MNT_DETACH); err != nil {
		return fmt.Errorf("detach the old root: %w", err)
	}
	// pivot_root refuses a shared root, so it can only be made so now.
	if p := b.Config.RootPropagation; p != 0 && p&(unix.MS_PRIVATE|unix.MS_SLAVE) == 0 {
		if err := unix.Mount("", "/", "", uintptr(p), ""); err != nil {
			return fmt.Errorf("unable to apply root propagation flags: %w", err)
		}
	}
	return nil
}

func (b *builder) makeCwd() error {
	dir, err := b.root.ensure(b.Process.Cwd, unix.S_IFDIR)
	if err == nil {
		dir.close()
		dir, err = b.root.openExact(dir.path, unix.O_PATH|unix.O_DIRECTORY)
	}
	if err != nil {
		return fmt.Errorf("make the working directory %q: %w", b.Process.Cwd, err)
	}
	dir.close()
	return nil
}

// sealMounts makes read-only what had to be writable until now.
func (b *builder) sealMounts() error {
	for _, m := range b.Config.Mounts {
		if !sealedLater(m) {
			continue
		}
		top, err := b.root.open(m.Destination)
		if err == nil {
			err = remount(top.fd, m.Flags)
			top.close()
		}
		if err != nil {
			return fmt.Errorf("make %s read-only: %w", m.Destination, err)
		}
	}
	if !b.Config.Readonlyfs {
		return nil
	}
	flags, err := restrictions(b.root.fd)
	if err == nil {
		err = remount(b.root.fd, flags|unix.MS_RDONLY)
	}
	if err != nil {
		return fmt.Errorf("error setting rootfs as readonly: %w", err)
	}
	return nil
}

// restrictions returns the flags of fd's mount that a remount must repeat, or lose.
func restrictions(fd int) (int, error) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(fd, &st); err != nil {
		return 0, os.NewSyscallError("fstatfs", err)
	}
	flags := int(st.Flags) & (unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
	if st.Flags&stNoSymFollow != 0 {
		flags |= unix.MS_NOSYMFOLLOW
	}
	return flags, nil
}

// eachPresent calls f on each of the paths that exists in the root.
func (b *builder) eachPresent(verb string, paths []string, f func(place) error) error {
	for _, path := range paths {
		p, err := b.root.open(path)
		if errors.Is(err, unix.ENOENT) {
			continue
		}
		if err == nil {
			err = f(p)
			p.close()
		}
		if err != nil {
			return fmt.Errorf("can't %s %q: %w", verb, path, err)
		}
	}
	return nil
}

func (b *builder) protectPaths() error {
	return b.eachPresent("make read-only", b.Config.ReadonlyPaths, func(p place) error {
		flags, err := restrictions(p.fd)
		if err != nil {
			return err
		}
		if err := bind(p.fd, p.fd, unix.MS_REC); err != nil {
			return err
		}
		top, err := b.root.openExact(p.path, unix.O_PATH)
		if err != nil {
			return err
		}
		defer top.close()
		return remount(top.fd, flags|unix.MS_RDONLY)
	})
}

// maskPaths covers files with /dev/null, and directories with one empty tmpfs.
func (b *builder) maskPaths() error {
	if len(b.Config.MaskPaths) == 0 {
		return nil
	}
	null, err := b.openNull(unix.O_PATH)
	if err != nil {
		return fmt.Errorf("can't mask paths: %w", err)
	}
	defer null.Close()

	empty := -1
	masked := make(map[string]bool)
	return b.eachPresent("mask", b.Config.MaskPaths, func(p place) error {
		if masked[p.path] {
			return nil
		}
		masked[p.path] = true
		var st unix.Stat_t
		switch err := unix.Fstat(p.fd, &st); {
		case err != nil:
			return os.NewSyscallError("fstat", err)
		case st.Mode&unix.S_IFMT != unix.S_IFDIR:
			return bind(int(null.Fd()), p.fd, 0)
		case empty >= 0 && bind(empty, p.fd, 0) == nil:
			return nil
		}
		if err := mountEmpty(p); err != nil {
			return err
		}
		top, err := b.root.openExact(p.path, unix.O_PATH)
		if err == nil {
			empty, b.fds = top.fd, append(b.fds, top.fd)
		}
		return err
	})
}

func mountEmpty(p place) error {
	err := unix.Mount("tmpfs", fdPath(p.fd), "tmpfs", unix.MS_RDONLY, "nr_blocks=1,nr_inodes=1")
	if err != nil {
		// Some distributions' kernels insist on two inodes.
		err = unix.Mount("tmpfs", fdPath(p.fd), "tmpfs", unix.MS_RDONLY, "nr_blocks=1,nr_inodes=2")
	}
	return os.NewSyscallError("mount", err)
}

func bind(source, target int, flags uintptr) error {
	return os.NewSyscallError("bind", unix.Mount(fdPath(source), fdPath(target), "", unix.MS_BIND|flags, ""))
}
